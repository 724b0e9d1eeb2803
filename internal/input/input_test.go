package input

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	clean   = "one\ntwo\n"
	bzipped = "\x42\x5a\x68\x39\x31\x41\x59\x26\x53\x59\xa7\x14\x2b\x77\x00\x00\x02\xc1\x80\x00\x10\x02\x01\x84\x80\x20\x00\x21\x80\x0c\x02\x38\xf5\x1b\x8b\xb9\x22\x9c\x28\x48\x53\x8a\x15\xbb\x80"
)

func gzipped(t testing.TB, s string) string {
	t.Helper()
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, err := io.WriteString(w, s)
	if err := errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

func encoded(t testing.TB, enc encoding.Encoding, s string) string {
	t.Helper()
	s, err := enc.NewEncoder().String(s)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func saved(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestEverySpellingReadsAlike(t *testing.T) {
	windows := encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "one\r\ntwo\r\n")
	for name, content := range map[string]string{
		"clean":            clean,
		"BOM":              "\ufeff" + clean,
		"CRLF":             "one\r\ntwo\r\n",
		"CR":               "one\rtwo\r",
		"UTF-16LE":         windows,
		"UTF-16BE":         encoded(t, unicode.UTF16(unicode.BigEndian, unicode.UseBOM), clean),
		"UTF-16LE, no BOM": encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), clean),
		"UTF-16BE, no BOM": encoded(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), clean),
		"UTF-32":           encoded(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), clean),
		"gzip":             gzipped(t, clean),
		"gzip, joined":     gzipped(t, "one\n") + gzipped(t, "two\n"),
		"gzip of UTF-16":   gzipped(t, windows),
		"bzip2":            bzipped,
		"gzip of bzip2":    gzipped(t, bzipped),
	} {
		if got, err := ReadText(saved(t, content), MaxDocument); err != nil || string(got) != clean {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for content, want := range map[string]string{
		"ok\ncaf\xe9\n":                          "file:2: not UTF-8",
		"\xfd7zXZ\x00\x00\x00\x00\x00":           "xz is not supported",
		strings.Repeat("a", 1025):                "larger than the limit of 1 KiB",
		gzipped(t, strings.Repeat("a", 1<<20)):   "larger than the limit of 1 KiB",
		gzipped(t, gzipped(t, gzipped(t, "x"))):  "compressed more than 2 times",
		gzipped(t, clean)[:20]:                   "unexpected EOF",
		strings.Replace(bzipped, "SY", "SYx", 1): "bzip2",
	} {
		if _, err := ReadText(saved(t, content), 1024); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", content, err, want)
		}
	}
	if _, err := ReadText(saved(t, strings.Repeat("a", 1024)), 1024); err != nil {
		t.Errorf("a file of exactly the limit: %v", err)
	}
	if _, err := Open(t.TempDir(), 1024); err == nil {
		t.Error("opened a folder")
	}
}

func TestAnMRTHeaderIsNeitherTextNorBzip2(t *testing.T) {
	r, err := Decompress(strings.NewReader("BZh9\x00\x10\x00\x01\x00\x00\x00\x40"), 1024)
	if err != nil {
		t.Fatal(err)
	}
	if IsText(r) {
		t.Error("taken for text")
	}
	if got, err := io.ReadAll(r); len(got) != 12 || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	if !IsText(bufio.NewReader(strings.NewReader(clean))) {
		t.Error("text is not taken for text")
	}
}

func scan(r io.Reader) ([]string, error) {
	var lines []string
	s := NewScanner(r, "f")
	for s.Scan() {
		lines = append(lines, s.Errorf("%s", s.Text()).Error())
	}
	return lines, s.Err()
}

func TestScanner(t *testing.T) {
	got, err := scan(iotest.OneByteReader(strings.NewReader("\r\n the first line of all \r\n\r\n\ufeffb")))
	if want := []string{"f:2: the first line of all", "f:4: b"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
	got, err = scan(io.MultiReader(strings.NewReader("a\n10.0.0.0/2"), iotest.ErrReader(io.ErrUnexpectedEOF)))
	if len(got) != 1 || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a cut line: got %q, %v", got, err)
	}
	_, err = scan(strings.NewReader("a\n" + strings.Repeat("b", MaxLine+1)))
	if !errors.Is(err, ErrTooLarge) || !strings.HasPrefix(err.Error(), "f:2:") {
		t.Errorf("a long line: got %v", err)
	}
}

func FuzzText(f *testing.F) {
	for _, seed := range []string{clean, bzipped, gzipped(f, "a\r\n"), "\xff\xfea\x00\r\x00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, content string) {
		const limit = 4096
		r, err := Decompress(strings.NewReader(content), limit)
		if err != nil {
			return
		}
		text, _ := io.ReadAll(Text(r))
		if bytes.IndexByte(text, '\r') >= 0 || len(text) > 3*limit {
			t.Errorf("got %q", text)
		}
	})
}
