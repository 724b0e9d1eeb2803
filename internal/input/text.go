package input

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// MaxLine is the length in bytes of the longest line that a Scanner accepts.
const MaxLine = 1 << 20

// sniffSize is how much of a file decides its encoding.
const sniffSize = 16

// IsText reports, without consuming anything, whether r starts like text in
// an encoding that Text understands.
func IsText(r *bufio.Reader) bool {
	head, _ := r.Peek(sniffSize) // A failed read fails again for the parser.
	return encodingOf(head) != encoding.Nop || bytes.IndexByte(head, 0) < 0
}

// Text returns r as UTF-8 with no byte-order mark, and with "\n" for every
// line end.
func Text(r io.Reader) io.Reader {
	buffered := bufio.NewReaderSize(r, bufferSize)
	head, _ := buffered.Peek(sniffSize) // A failed read fails again for the parser.
	enc := encodingOf(head)
	if enc == encoding.Nop {
		return &lineEnds{r: buffered}
	}
	return &lineEnds{r: transform.NewReader(buffered, enc.NewDecoder())}
}

func encodingOf(head []byte) encoding.Encoding {
	has := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	switch {
	case has("\xef\xbb\xbf"):
		return unicode.UTF8BOM
	case has("\xff\xfe\x00\x00"), has("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM)
	case has("\xff\xfe"), wideASCII(head, 0):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case has("\xfe\xff"), wideASCII(head, 1):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return encoding.Nop
}

// wideASCII reports whether head is ASCII in 16-bit units whose low byte is
// at offset low: UTF-16 that was saved without a byte-order mark.
func wideASCII(head []byte, low int) bool {
	for i := 0; i+1 < len(head); i += 2 {
		if c := head[i+low]; c < '\t' || c >= utf8.RuneSelf || head[i+1-low] != 0 {
			return false
		}
	}
	return len(head) >= 2
}

// lineEnds turns "\r\n" and "\r" into "\n".
type lineEnds struct {
	r       io.Reader
	afterCR bool
}

func (l *lineEnds) Read(p []byte) (int, error) {
	n, err := l.r.Read(p)
	if !l.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
		return n, err
	}
	kept := p[:0]
	for _, c := range p[:n] {
		if c == '\r' {
			kept = append(kept, '\n')
		} else if c != '\n' || !l.afterCR {
			kept = append(kept, c)
		}
		l.afterCR = c == '\r'
	}
	return len(kept), err
}

// ReadText returns the whole of a text file, as Open and Text would. Since
// nothing tells one legacy code page from another, text that is not Unicode
// is an error.
func ReadText(path string, limit int64) (text []byte, err error) {
	f, err := Open(path, limit)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	if text, err = io.ReadAll(Text(f.Reader)); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("%s:%d: not UTF-8 or UTF-16 text: save the file as UTF-8", path, number)
		}
	}
	return text, nil
}

// Scanner reads the lines of a text. It trims each and skips blank ones.
type Scanner struct {
	r      *bufio.Reader
	name   string
	line   []byte
	number int
	err    error
}

// NewScanner reads r through Text. Its errors call the text name.
func NewScanner(r io.Reader, name string) *Scanner {
	return &Scanner{r: bufio.NewReaderSize(Text(r), MaxLine+1), name: name}
}

// Scan advances to the next line and reports whether there is one. Unlike
// bufio.Scanner, it withholds the part of a line that precedes a failed read:
// "10.0.0.0/2" is a prefix too.
func (s *Scanner) Scan() bool {
	for s.err == nil {
		s.number++
		s.line, s.err = s.r.ReadSlice('\n')
		if s.err != nil && !errors.Is(s.err, io.EOF) {
			break
		}
		// Files that were joined together keep their marks in mid-text.
		s.line = bytes.TrimSpace(bytes.TrimPrefix(s.line, []byte("\ufeff")))
		if len(s.line) > 0 {
			return true
		}
	}
	return false
}

// Text returns the current line.
func (s *Scanner) Text() string { return string(s.line) }

// Line returns the number of the current line, counting from 1.
func (s *Scanner) Line() int { return s.number }

// Errorf is fmt.Errorf with the name of the text and the current line in front.
func (s *Scanner) Errorf(format string, args ...any) error {
	return fmt.Errorf("%s:%d: %w", s.name, s.number, fmt.Errorf(format, args...))
}

// Err returns what stopped Scan, or nil at the end of the text.
func (s *Scanner) Err() error {
	switch {
	case s.err == nil, errors.Is(s.err, io.EOF):
		return nil
	case errors.Is(s.err, bufio.ErrBufferFull):
		return s.Errorf("line %w of %s", ErrTooLarge, size(MaxLine))
	}
	return s.Errorf("%w", s.err)
}
