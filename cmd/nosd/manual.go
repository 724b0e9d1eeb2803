//go:build manual

package main

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"github.com/nosd-router/nosd/internal/nosctl"
	"github.com/nosd-router/nosd/internal/version"
)

// Packaging builds nosd once with this command, which no release has.
func init() {
	root.AddCommand(&cobra.Command{
		Use:    "manual DIR",
		Short:  "Write the manual pages and completions of nosd and nosctl, as under /usr/share",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			return errors.Join(writeManual(root, "8", args[0]), writeManual(nosctl.Command(), "1", args[0]))
		},
	})
}

func writeManual(program *cobra.Command, section, share string) error {
	name := program.Name()
	program.DisableAutoGenTag = true
	var errs []error
	in := func(dir string) string {
		dir = filepath.Join(share, dir)
		errs = append(errs, os.MkdirAll(dir, 0o755))
		return dir
	}
	header := &doc.GenManHeader{Section: section, Source: "nosd " + version.String(), Manual: "nosd manual"}
	err := errors.Join(
		doc.GenManTree(program, header, in("man/man"+section)),
		program.GenBashCompletionFileV2(filepath.Join(in("bash-completion/completions"), name), true),
		program.GenZshCompletionFile(filepath.Join(in("zsh/vendor-completions"), "_"+name)),
		program.GenFishCompletionFile(filepath.Join(in("fish/vendor_completions.d"), name+".fish"), true),
	)
	return errors.Join(append(errs, err)...)
}
