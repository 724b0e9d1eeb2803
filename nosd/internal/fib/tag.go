package fib

import (
	"slices"
	"sync/atomic"

	"github.com/nosd-router/nosd/asic"
)

// tagLoad counts the installed prefixes that have a tag. The steering half reads
// it to say how much traffic a decision moved.
type tagLoad struct{ prefixes atomic.Int64 }

// Values that stand where a tag would, and name none.
const (
	maxTag asic.TagID = 1<<24 - 4
	// tagUnplaced is what a route wants when there was no room for its tag.
	tagUnplaced = maxTag + 1
	// tagUnknown is what the data plane has after a write of unknown outcome.
	tagUnknown = maxTag + 2
	// tagStale is what the data plane has from the daemon before this one.
	tagStale = maxTag + 3
)

func isTag(id asic.TagID) bool { return id != 0 && id <= maxTag }

// tag returns the identifier of a tag. As the table fills up, new tags lose
// their links and then their backups, which makes far fewer of them distinct:
// protection is given up before reachability is.
func (f *FIB) tag(tag asic.Tag) asic.TagID {
	if tag.Paths[0] == 0 {
		return tagUnplaced
	}
	if o := f.tags.byKey[tag]; o != nil {
		return o.id
	}
	plainer, room := tag, f.tags.capacity-f.tags.count
	if room <= f.tags.capacity/8 {
		plainer = asic.Tag{Paths: [1 + asic.MaxBackups]asic.GroupID{tag.Paths[0], tag.Paths[1]}}
	}
	if room <= f.tags.capacity/32 {
		plainer.Paths[1] = 0
	}
	if plainer != tag {
		f.tags.short = true
		return f.tag(plainer)
	}
	o := f.tags.add(tag, &tagLoad{})
	if o == nil {
		return tagUnplaced
	}
	f.eachPart(tag, f.groups.hold, f.links.hold)
	f.steering.addTag(o.id, tag, o.value)
	return o.id
}

func (f *FIB) eachPart(tag asic.Tag, group func(asic.GroupID), link func(asic.LinkID)) {
	for _, id := range tag.Paths {
		if id != 0 {
			group(id)
		}
	}
	for _, l := range tag.Links {
		if l.ID != 0 {
			link(l.ID)
		}
	}
}

// moveRef trades a reference to one tag for a reference to another.
func (f *FIB) moveRef(from, to asic.TagID) {
	if isTag(to) {
		f.tags.hold(to)
	}
	if isTag(from) {
		f.tags.release(from)
	}
}

// writeTags writes the new tags whose groups are in place.
func (f *FIB) writeTags() error {
	var batch []asic.Update[asic.TagID, asic.Tag]
	for _, o := range f.tags.pending() {
		if !slices.ContainsFunc(o.key.Paths[:], func(id asic.GroupID) bool { return id != 0 && !f.groups.byID[id].written }) {
			batch = append(batch, asic.Update[asic.TagID, asic.Tag]{Key: o.id, Value: o.key})
		}
	}
	_, err := put(f.tags, f.opts.Device.WriteTags, batch)
	return err
}
