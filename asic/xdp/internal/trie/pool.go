package trie

// pool hands out the indices, from 1, of an array that packets read. One that
// is given back may still be read for a moment, so it rests until all others
// are used up.
type pool struct {
	size, next    uint32
	free, retired []uint32
	quiesce       func()
}

func (p *pool) take() (index uint32, ok bool) {
	if p.next < p.size {
		p.next++
		return p.next - 1, true
	}
	if len(p.free) == 0 {
		if len(p.retired) == 0 {
			return 0, false
		}
		p.quiesce()
		p.free, p.retired = p.retired, p.free
	}
	index = p.free[len(p.free)-1]
	p.free = p.free[:len(p.free)-1]
	return index, true
}

func (p *pool) retire(index uint32) { p.retired = append(p.retired, index) }

// adopt starts the pool from the indices that are in use.
func (p *pool) adopt(used []bool) {
	for p.next = p.size; p.next > 1 && !used[p.next-1]; {
		p.next--
	}
	for i := uint32(1); i < p.next; i++ {
		if !used[i] {
			p.retire(i)
		}
	}
}
