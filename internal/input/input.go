// Package input opens the files that users hand to nosd. It undoes what
// archivers and editors do to a file, so that no parser has to: compression,
// byte-order marks, UTF-16 and foreign line ends. All of it is told by
// content, never by a file's name.
package input

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
)

// Limits on the size of a file after decompression.
const (
	// MaxDocument suits a file that is held in memory whole: a configuration,
	// a topology.
	MaxDocument = 64 << 20
	// MaxArchive suits a file that is streamed: a BGP archive, a capture.
	MaxArchive = 64 << 30
)

// ErrTooLarge reports content that is longer than the limit it was opened with.
var ErrTooLarge = errors.New("larger than the limit")

const (
	bufferSize = 64 << 10
	// maxLayers allows for a download that was compressed again in transit.
	maxLayers = 2
)

// File is the decompressed content of a file. A compressed stream that is cut
// short yields what it holds and then io.ErrUnexpectedEOF. Errors from Read do
// not name the file; the parser does, along with the place.
type File struct {
	*bufio.Reader
	file *os.File
}

// Open opens path, which may hold up to limit bytes after decompression.
func Open(path string, limit int64) (*File, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	r, err := Decompress(f, limit)
	if err != nil {
		var named *os.PathError
		if !errors.As(err, &named) {
			err = fmt.Errorf("%s: %w", path, err)
		}
		return nil, errors.Join(err, f.Close())
	}
	return &File{Reader: r, file: f}, nil
}

// Close closes the file.
func (f *File) Close() error { return f.file.Close() }

// Decompress is Open for a stream.
func Decompress(r io.Reader, limit int64) (*bufio.Reader, error) {
	for layer := 0; ; layer++ {
		buffered := bufio.NewReaderSize(r, bufferSize)
		head, err := buffered.Peek(magicSize)
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		format := compression(head)
		switch {
		case format == "":
			return bufio.NewReaderSize(&limited{r: buffered, left: limit, limit: limit}, bufferSize), nil
		case layer == maxLayers:
			return nil, fmt.Errorf("compressed more than %d times over: unpack it first", maxLayers)
		case format == "gzip":
			if r, err = gzip.NewReader(buffered); err != nil {
				return nil, fmt.Errorf("reading the gzip header: %w", err)
			}
		case format == "bzip2":
			r = bzip2.NewReader(buffered)
		default:
			return nil, fmt.Errorf("%s is not supported: unpack it first, or use gzip or bzip2", format)
		}
	}
}

const magicSize = 10

// compression names the format of a file that starts with head, or returns "".
func compression(head []byte) string {
	has := func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }
	switch {
	case has("\x1f\x8b\x08"):
		return "gzip"
	case has("BZh") && len(head) == magicSize:
		// "BZh" alone is also an MRT timestamp of April 2005, so look for the
		// mark of a first block or of an empty stream.
		if mark := string(head[4:]); mark == "1AY&SY" || mark == "\x17rE8P\x90" {
			return "bzip2"
		}
	case has("\xfd7zXZ\x00"):
		return "xz"
	case has("\x28\xb5\x2f\xfd"):
		return "zstd"
	case has("PK\x03\x04\x14\x00"), has("PK\x03\x04\x0a\x00"), has("PK\x03\x04\x2d\x00"):
		return "zip"
	}
	return ""
}

// limited differs from io.LimitedReader in failing at the limit, where that
// one would pass a part of the file off as the whole.
type limited struct {
	r           io.Reader
	left, limit int64
}

func (l *limited) Read(p []byte) (int, error) {
	n, err := l.r.Read(p)
	if int64(n) > l.left {
		n, err = int(l.left), fmt.Errorf("%w of %s", ErrTooLarge, size(l.limit))
	}
	l.left -= int64(n)
	return n, err
}

func size(n int64) string {
	unit := "bytes"
	for _, next := range []string{"KiB", "MiB", "GiB"} {
		if n == 0 || n%1024 != 0 {
			break
		}
		n, unit = n/1024, next
	}
	return fmt.Sprintf("%d %s", n, unit)
}
