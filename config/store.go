package config

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/atomicfile"
	"github.com/nosd-router/nosd/internal/input"
)

const (
	storeVersion = 1
	indexName    = "index.json"
	// keptCommits is the length of the history, the running configuration included.
	keptCommits = 20
)

// Commit describes one saved configuration.
type Commit struct {
	// ID counts commits from 1.
	ID      uint64    `json:"id"`
	Time    time.Time `json:"time"`
	User    string    `json:"user"`
	Comment string    `json:"comment,omitempty"`
	// ConfirmID and ConfirmBy are set while the last commit awaits confirmation.
	ConfirmID string    `json:"confirm-id,omitempty"`
	ConfirmBy time.Time `json:"confirm-by,omitzero"`
	// FileDigest identifies the text of the configuration file as it was last
	// read, at or before this commit.
	FileDigest string `json:"file-digest,omitempty"`
}

// Store keeps the saved configuration and its history in a folder. Each
// configuration is a file of its own, written before the index that names it,
// so a crash at any point leaves the old history or the new. A Store is not safe
// for concurrent use.
type Store struct {
	dir   string
	index index
}

type index struct {
	Version int      `json:"version"`
	Commits []Commit `json:"commits"`
}

// OpenStore opens the store in a daemon's state folder, creating it if need be.
func OpenStore(stateDir string) (*Store, error) {
	s := &Store{dir: filepath.Join(stateDir, "config")}
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return nil, err
	}
	path := filepath.Join(s.dir, indexName)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	} else if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(text, &s.index); err != nil {
		return nil, fmt.Errorf("%s is damaged (%w); move its folder away to start from the configuration file", path, err)
	}
	if s.index.Version != storeVersion {
		return nil, fmt.Errorf("%s has version %d, and this nosd reads version %d", path, s.index.Version, storeVersion)
	}
	return s, nil
}

// History returns the commits that are kept, oldest first.
func (s *Store) History() []Commit { return slices.Clone(s.index.Commits) }

// Last returns the newest commit, whose ID is 0 if there is none.
func (s *Store) Last() Commit {
	if len(s.index.Commits) == 0 {
		return Commit{}
	}
	return s.index.Commits[len(s.index.Commits)-1]
}

// Load returns the configuration of a commit.
func (s *Store) Load(id uint64) (*model.Device, error) {
	if !slices.ContainsFunc(s.index.Commits, func(c Commit) bool { return c.ID == id }) {
		return nil, fmt.Errorf("commit %d is not in the history", id)
	}
	path := filepath.Join(s.dir, fileOf(id))
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	device, err := Parse(text)
	return device, inFile(path, err)
}

func fileOf(id uint64) string { return fmt.Sprintf("%d.json", id) }

// LoadChanged loads a configuration file, unless its text is what it was when
// it was last committed: then the device is nil. The digest is for that commit.
func (s *Store) LoadChanged(path string) (device *model.Device, digest string, err error) {
	text, err := input.ReadText(path, MaxSize)
	if err != nil {
		return nil, "", err
	}
	if digest = fmt.Sprintf("%x", sha256.Sum256(text)); digest == s.Last().FileDigest {
		return nil, digest, nil
	}
	device, err = Parse(text)
	return device, digest, inFile(path, err)
}

// Save adds a commit, which is on disk when it returns. It fills in the ID, the
// time, and the file digest if there is none.
func (s *Store) Save(device *model.Device, commit Commit) error {
	last := s.Last()
	commit.ID, commit.Time = last.ID+1, time.Now()
	if commit.FileDigest == "" {
		commit.FileDigest = last.FileDigest
	}
	if err := atomicfile.Write(filepath.Join(s.dir, fileOf(commit.ID)), Marshal(device), 0o600); err != nil {
		return err
	}
	commits := s.History()[max(0, len(s.index.Commits)+1-keptCommits):]
	for i := range commits {
		commits[i].ConfirmID, commits[i].ConfirmBy = "", time.Time{}
	}
	if err := s.write(append(commits, commit)); err != nil {
		return err
	}
	s.sweep()
	return nil
}

// SetConfirmation changes what the last commit waits for. Zero values confirm it.
func (s *Store) SetConfirmation(id string, by time.Time) error {
	commits := s.History()
	last := &commits[len(commits)-1]
	last.ConfirmID, last.ConfirmBy = id, by
	return s.write(commits)
}

func (s *Store) write(commits []Commit) error {
	next := index{Version: storeVersion, Commits: commits}
	text, err := json.MarshalIndent(next, "", "  ")
	if err != nil {
		return err
	}
	if err := atomicfile.Write(filepath.Join(s.dir, indexName), append(text, '\n'), 0o600); err != nil {
		return err
	}
	s.index = next
	return nil
}

// sweep removes old commits, and what a crash left half written. Whatever it
// cannot remove does no harm, and is tried again after the next commit.
func (s *Store) sweep() {
	files, _ := os.ReadDir(s.dir)
	for _, file := range files {
		name := file.Name()
		ours, _ := filepath.Match("[.0-9]*.json*", name)
		if ours && !slices.ContainsFunc(s.index.Commits, func(c Commit) bool { return fileOf(c.ID) == name }) {
			_ = os.Remove(filepath.Join(s.dir, name))
		}
	}
}
