package mrt

import (
	"bufio"
	"errors"
	"fmt"
	"io"

	"github.com/nosd-router/nosd/internal/input"
)

// ErrFormat reports a file that is neither MRT nor `bgpdump -m` text.
var ErrFormat = errors.New("neither MRT nor the text of `bgpdump -m`")

// Stats describes the condition of what a Reader has read so far.
type Stats struct {
	Records   int   // MRT records, or lines of text
	Cut       int   // records that lack their end, and were read up to there
	Malformed int   // records that were dropped
	FirstErr  error // what was wrong with the first of those, and where
	Truncated bool  // the file ends in mid-record
}

// Warnings returns a sentence for each kind of damage, for showing to a user.
func (s Stats) Warnings() []string {
	var w []string
	if s.Cut > 0 {
		w = append(w, fmt.Sprintf("%d of %d records were cut short by the collector; read what they hold", s.Cut, s.Records))
	}
	if s.Malformed > 0 {
		w = append(w, fmt.Sprintf("skipped %d of %d records as malformed; the first: %v", s.Malformed, s.Records, s.FirstErr))
	}
	if s.Truncated {
		w = append(w, fmt.Sprintf("the file is cut short after %d records", s.Records))
	}
	return w
}

// A format appends the events of its next record, which may be none.
type format interface {
	next(events []Event) ([]Event, error)
}

// Reader reads the events of one archive.
type Reader struct {
	format format
	file   io.Closer
	stats  Stats
	events []Event // of the current record
	taken  int
	err    error
}

// Open reads the archive at path, which may be compressed with gzip or bzip2
// and may hold 64 GiB.
func Open(path string) (*Reader, error) {
	f, err := input.Open(path, input.MaxArchive)
	if err != nil {
		return nil, err
	}
	r := NewReader(f.Reader, path)
	r.file = f
	return r, nil
}

// NewReader reads an archive that is not compressed. Errors call it name.
func NewReader(archive io.Reader, name string) *Reader {
	r := &Reader{}
	buffered := bufio.NewReader(archive)
	if input.IsText(buffered) {
		r.format = &textFormat{lines: input.NewScanner(buffered, name), stats: &r.stats}
	} else {
		r.format = &binaryFormat{r: buffered, name: name, stats: &r.stats}
	}
	return r
}

// Next returns the next event, or io.EOF after the last. A file of another
// format gives ErrFormat on the first call.
func (r *Reader) Next() (Event, error) {
	for r.taken == len(r.events) {
		if r.err != nil {
			return Event{}, r.err
		}
		r.events, r.err = r.format.next(r.events[:0])
		r.taken = 0
		if errors.Is(r.err, io.ErrUnexpectedEOF) && r.stats.Records > 0 {
			r.stats.Truncated, r.err = true, io.EOF
		}
	}
	r.taken++
	return r.events[r.taken-1], nil
}

// Stats returns the condition of what has been read.
func (r *Reader) Stats() Stats { return r.stats }

// Close closes the file that Open opened.
func (r *Reader) Close() error {
	if r.file == nil {
		return nil
	}
	return r.file.Close()
}
