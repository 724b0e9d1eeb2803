package report

import (
	"encoding/xml"
	"errors"
	"io"
	"strings"
	"testing"
)

func TestValues(t *testing.T) {
	for want, v := range map[string]Value{
		"152 ms":      {Number: 0.1519, Unit: Seconds},
		"0 ms":        {Unit: Seconds},
		"67.4 ns":     {Number: 67.44e-9, Unit: Seconds},
		"over 10 s":   {Number: 10.001, Unit: Seconds, AtLeast: true},
		"1,422 MB":    {Number: 1422e6, Unit: Bytes},
		"0.39%":       {Number: 0.39, Unit: "%"},
		"1,000,000":   {Number: 1e6},
		"-1,002 rows": {Number: -1002, Unit: "rows"},
	} {
		if got := v.String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestMarkdownHasMediansAndRanges(t *testing.T) {
	var s Section
	for _, n := range []float64{9, 1, 2} {
		s.Add("time", "a", Value{Number: n, Unit: Seconds})
	}
	s.Add("other", "b", Value{Number: 1})
	s.Add("other", "b", Value{Number: 2})
	want := "| | a | b |\n|---|--:|--:|\n| time | 2 s (1 s to 9 s) | – |\n| other | – | 1.5 (1 to 2) |\n"
	if got := s.Markdown(); !strings.HasSuffix(got, want) {
		t.Errorf("got\n%s", got)
	}
}

func TestTextStaysText(t *testing.T) {
	const text = `<script>"&</script>`
	s := &Section{Name: text, Title: text, Command: text, Notes: []string{text}, Timeline: []Moment{{0, text}}}
	s.Add(text, text, Value{Unit: text})
	s.Plot(text).Strips = []Strip{{text, text, [][2]float64{{-1, 1}, {0, 0}, {2, 1}}}}
	var page strings.Builder
	if err := (&Report{Title: text, Sections: []*Section{s}}).WriteHTML(&page); err != nil {
		t.Fatal(err)
	}
	if got := page.String(); strings.Contains(got, "<script") || !strings.Contains(got, "<svg") || strings.Contains(got, "%!") {
		t.Errorf("got\n%s", got)
	}
	for svg := xml.NewDecoder(strings.NewReader(s.Plots[0].SVG())); ; {
		if _, err := svg.Token(); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			t.Fatal(err)
		}
	}
}
