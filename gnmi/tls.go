package gnmi

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync/atomic"
)

// TLS names the PEM files that secure TCP. They are read again for each
// connection, so that certificates are renewed without a restart.
type TLS struct {
	CertFile, KeyFile string
	// ClientCAFile, if set, lets clients log in by a certificate that it signed.
	ClientCAFile string
}

func (o Options) checkSecurity() error {
	switch hasTLS := o.TLS != (TLS{}); {
	case o.Listen == "" && hasTLS:
		return errors.New("TLS is set up, but there is no TCP address to listen on")
	case o.Insecure && hasTLS:
		return errors.New("--insecure turns TLS off, so it cannot go with certificates")
	case o.Listen != "" && !o.Insecure && (o.TLS.CertFile == "" || o.TLS.KeyFile == ""):
		return errors.New("gNMI over TCP needs a TLS certificate and its key, or --insecure")
	}
	return nil
}

func (t TLS) serverConfig(log *slog.Logger) (*tls.Config, error) {
	first, err := t.load()
	if err != nil {
		return nil, err
	}
	var last atomic.Pointer[tls.Config]
	last.Store(first)
	return &tls.Config{MinVersion: tls.VersionTLS12, GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		if next, err := t.load(); err != nil {
			log.Warn("keeping the TLS certificates that were last read", "error", err)
		} else {
			last.Store(next)
		}
		return last.Load(), nil
	}}, nil
}

func (t TLS) load() (*tls.Config, error) {
	cert, err := tls.LoadX509KeyPair(t.CertFile, t.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("the certificate %s and the key %s: %w", t.CertFile, t.KeyFile, err)
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{cert}}
	if t.ClientCAFile == "" {
		return config, nil
	}
	pem, err := os.ReadFile(t.ClientCAFile)
	if err != nil {
		return nil, err
	}
	config.ClientAuth, config.ClientCAs = tls.VerifyClientCertIfGiven, x509.NewCertPool()
	if !config.ClientCAs.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", t.ClientCAFile)
	}
	return config, nil
}
