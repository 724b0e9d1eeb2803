package nosctl

import (
	"bufio"
	"errors"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/crypto/bcrypt"
	"golang.org/x/term"

	"github.com/nosd-router/nosd/internal/input"
)

func init() { register("", hashPassword) }

func hashPassword(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "hash-password",
		Short: "Hash a password for a user's password-hashed",
		Long:  "Hash a password, from a prompt or the first line of the input. It needs no daemon.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			password, err := newPassword(cmd)
			if err != nil {
				return err
			}
			if password == "" || strings.ContainsFunc(password, func(r rune) bool { return r < ' ' || r > '~' }) {
				return errors.New("a password is one or more characters of printable ASCII, which is all that gRPC metadata carries")
			}
			hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.DefaultCost)
			if err != nil {
				return err
			}
			return a.report(cmd, map[string]string{"password-hashed": string(hash)}, func(p *page) { p.line("%s", hash) })
		},
	}
}

func newPassword(cmd *cobra.Command) (string, error) {
	if in := cmd.InOrStdin(); in != os.Stdin || !term.IsTerminal(int(os.Stdin.Fd())) {
		line, err := bufio.NewReader(input.Text(io.LimitReader(in, 1024))).ReadString('\n')
		if errors.Is(err, io.EOF) {
			err = nil
		}
		return strings.TrimSuffix(line, "\n"), err
	}
	password, err := askPassword(cmd, "New password: ")
	if err != nil {
		return "", err
	}
	again, err := askPassword(cmd, "Again: ")
	if err == nil && again != password {
		err = errors.New("the passwords differ")
	}
	return password, err
}
