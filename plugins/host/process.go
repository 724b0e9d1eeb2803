package host

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/go-plugin"

	"github.com/nosd-router/nosd/plugins/internal/handshake"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

const (
	// stopTimeout is how long a plugin has to leave before it is killed.
	stopTimeout = time.Second
	// maxSocketDir leaves room for a socket's name in sockaddr_un's 108 bytes.
	maxSocketDir = 88
	maxLogLine   = 16 << 10
)

// sockets is a folder that only the daemon's user can enter.
type sockets string

func socketDir(parent, name string) (sockets, error) {
	dir, err := filepath.Abs(filepath.Join(parent, name))
	if err != nil {
		return "", err
	}
	// The handshake separates its fields with "|", and gRPC takes a URL.
	if len(dir) > maxSocketDir || strings.ContainsAny(dir, "|%?#\n") {
		dir, err = os.MkdirTemp("", "nosd-plugin")
		return sockets(dir), err
	}
	if err := os.RemoveAll(dir); err != nil {
		return "", err
	}
	return sockets(dir), os.MkdirAll(dir, 0o700)
}

func (d sockets) hostSocket() string { return filepath.Join(string(d), "host") }
func (d sockets) remove() error      { return os.RemoveAll(string(d)) }

// process is a plugin that has shaken hands.
type process struct {
	pluginv1.PluginClient
	client *plugin.Client
	cmd    *exec.Cmd
	kill   context.CancelFunc
}

func launch(ctx context.Context, spec Spec, dir sockets, log *slog.Logger, patience time.Duration) (*process, error) {
	alive, kill := context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, kill)() // Do not keep a Set waiting for the handshake.
	cmd := exec.CommandContext(alive, spec.Path, spec.Args...)
	cmd.Env = append(os.Environ(), plugin.EnvUnixSocketDir+"="+string(dir))
	// A group of its own spares it the terminal's signals, and lets what it
	// has started be killed with it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	config := &plugin.ClientConfig{
		HandshakeConfig: handshake.Config, Plugins: handshake.Set(nil), AllowedProtocols: []plugin.Protocol{plugin.ProtocolGRPC},
		Cmd: cmd, SkipHostEnv: true, StartTimeout: patience, Logger: hclog.NewNullLogger(),
		Stderr: &logWriter{log: log}, SyncStdout: &logWriter{log: log}, SyncStderr: &logWriter{log: log},
	}
	if spec.SHA256 != nil {
		config.SecureConfig = &plugin.SecureConfig{Checksum: spec.SHA256, Hash: sha256.New()}
	}
	p := &process{client: plugin.NewClient(config), cmd: cmd, kill: kill}
	if err := p.connect(); err != nil {
		p.stop()
		summary, _, _ := strings.Cut(err.Error(), "\nThis usually means") // go-plugin's page of guesses
		return nil, fmt.Errorf("starting %s: %s", spec.Path, clip(strings.Join(strings.Fields(summary), " ")))
	}
	return p, nil
}

func (p *process) connect() error {
	// Reading a pipe or a device for its checksum might never end.
	if info, err := os.Stat(p.cmd.Path); err != nil {
		return errors.Unwrap(err)
	} else if !info.Mode().IsRegular() {
		return errors.New("not a regular file")
	}
	protocol, err := p.client.Client()
	if err != nil {
		return err
	}
	service, err := protocol.Dispense(handshake.Name)
	p.PluginClient, _ = service.(pluginv1.PluginClient)
	return err
}

func (p *process) pid() int { return p.cmd.Process.Pid }

// stop ends the process, and tells how it ended.
func (p *process) stop() string {
	defer p.kill()
	defer time.AfterFunc(stopTimeout, p.kill).Stop()
	p.client.Kill()
	return p.cmd.ProcessState.String()
}

// logWriter moves a plugin's output into the daemon's log. A line from slog's
// JSON handler keeps its level and attributes.
type logWriter struct {
	log  *slog.Logger
	line []byte
}

func (w *logWriter) Write(p []byte) (int, error) {
	for piece := range bytes.Lines(p) {
		w.line = append(w.line, piece[:min(len(piece), maxLogLine-len(w.line))]...)
		if piece[len(piece)-1] == '\n' {
			w.emit(bytes.TrimSpace(w.line))
			w.line = w.line[:0]
		}
	}
	return len(p), nil
}

func (w *logWriter) emit(line []byte) {
	var record struct {
		Level slog.Level
		Msg   string
	}
	var fields map[string]any
	decoder := json.NewDecoder(bytes.NewReader(line))
	decoder.UseNumber()
	if json.Unmarshal(line, &record) != nil || record.Msg == "" || decoder.Decode(&fields) != nil {
		if len(line) > 0 {
			w.log.Warn("plugin output", "text", string(line))
		}
		return
	}
	var attrs []any
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		if key != slog.TimeKey && key != slog.LevelKey && key != slog.MessageKey {
			attrs = append(attrs, key, fields[key])
		}
	}
	w.log.Log(context.Background(), record.Level, record.Msg, attrs...)
}
