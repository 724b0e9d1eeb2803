package gnmi_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"
)

// identity is a certificate and its key, in memory and in files.
type identity struct {
	cert              *x509.Certificate
	key               *ecdsa.PrivateKey
	certFile, keyFile string
}

// issue makes a certificate for a name, which is an authority's own if there is no issuer.
func issue(t *testing.T, issuer *identity, name string) *identity {
	dir := t.TempDir()
	id := &identity{
		key: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), certFile: filepath.Join(dir, "cert.pem"), keyFile: filepath.Join(dir, "key.pem"),
		cert: &x509.Certificate{
			Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
			NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), IsCA: issuer == nil, BasicConstraintsValid: true,
		},
	}
	if issuer == nil {
		issuer = id
	}
	der := must(x509.CreateCertificate(rand.Reader, id.cert, issuer.cert, id.key.Public(), issuer.key))
	id.cert = must(x509.ParseCertificate(der))
	for file, block := range map[string]*pem.Block{
		id.certFile: {Type: "CERTIFICATE", Bytes: der}, id.keyFile: {Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(id.key))},
	} {
		if err := os.WriteFile(file, pem.EncodeToMemory(block), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return id
}

func hash(password string) string {
	return string(must(bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)))
}

const usersPath = "/system/aaa/authentication/users"

// users is a writer and a reader with passwords, and a robot that has none.
func users() string {
	return `{"user": [
		{"username": "writer", "config": {"role": "read-write", "password-hashed": "` + hash("writer's secret") + `"}},
		{"username": "reader", "config": {"role": "read-only", "password-hashed": "` + hash("reader's secret") + `"}},
		{"username": "robot", "config": {"role": "openconfig-aaa-types:SYSTEM_ROLE_ADMIN"}}]}`
}
