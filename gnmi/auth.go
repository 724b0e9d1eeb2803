package gnmi

import (
	"context"
	"crypto/sha256"
	"fmt"
	osuser "os/user"
	"sync"
	"sync/atomic"

	"golang.org/x/crypto/bcrypt"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/socket"
)

// Role is what a user may do.
type Role uint8

// The roles. Neither can read a secret.
const (
	ReadOnly Role = iota
	ReadWrite
)

// user is an entry of /system/aaa/authentication/users.
type user struct {
	hash string
	role Role
}

func usersOf(device *model.Device) map[string]user {
	users := map[string]user{}
	if authentication := device.GetSystem().GetAaa().GetAuthentication(); authentication != nil {
		for name, u := range authentication.User {
			role := ReadOnly
			if u.Role == model.UnionString("read-write") || u.Role == model.AaaTypes_SYSTEM_DEFINED_ROLES_SYSTEM_ROLE_ADMIN {
				role = ReadWrite
			}
			users[name] = user{u.GetPasswordHashed(), role}
		}
	}
	return users
}

// caller is whoever made an RPC.
type caller struct {
	user
	name, address string
	// configured is set for a user of the configuration, who may be taken out of it.
	configured bool
}

type callerKey struct{}

func callerOf(ctx context.Context) caller { return ctx.Value(callerKey{}).(caller) }

// An identifier finds out who is at the other end of an RPC, or refuses it.
type identifier func(context.Context, *peer.Peer) (caller, error)

// localCaller trusts whoever the permissions of the socket let in.
func localCaller(_ context.Context, p *peer.Peer) (caller, error) {
	uid := fmt.Sprint(p.Addr.(socket.Peer).UID)
	c := caller{user: user{role: ReadWrite}, name: "uid " + uid}
	if account, err := osuser.LookupId(uid); err == nil {
		c.name = account.Username
	}
	return c, nil
}

func anonymousCaller(context.Context, *peer.Peer) (caller, error) {
	return caller{user: user{role: ReadWrite}, name: "anonymous"}, nil
}

// authenticate goes by a password if there is one, and else by a certificate.
func (s *Server) authenticate(ctx context.Context, p *peer.Peer) (caller, error) {
	users := s.commits.running.Load().users
	name, password := firstValue(ctx, "username"), firstValue(ctx, "password")
	chains := p.AuthInfo.(credentials.TLSInfo).State.VerifiedChains
	var refusal string
	switch {
	case password != "":
		if ok, err := s.passwords.match(ctx, users[name].hash, password); err != nil {
			return caller{}, err
		} else if !ok {
			refusal = "the user name or the password is wrong"
		}
	case len(chains) > 0:
		name = chains[0][0].Subject.CommonName
		if _, ok := users[name]; !ok {
			refusal = "the common name of the certificate is not a configured user"
		}
	default:
		refusal = "send a user name and a password, or a client certificate that this router trusts"
	}
	u, known := users[name]
	if refusal == "" {
		return caller{user: u, name: name, configured: true}, nil
	}
	if !known {
		name = "" // It may be a password, typed in the wrong place.
	}
	s.log.Warn("login refused", "user", name, "from", p.Addr, "reason", refusal)
	return caller{}, status.Error(codes.Unauthenticated, refusal)
}

func firstValue(ctx context.Context, key string) string {
	if values := metadata.ValueFromIncomingContext(ctx, key); len(values) > 0 {
		return values[0]
	}
	return ""
}

func (s *Server) mayWrite(ctx context.Context, action string) error {
	c := callerOf(ctx)
	if c.role == ReadWrite {
		return nil
	}
	s.log.Warn("refused to a read-only user", "action", action, "user", c.name, "from", c.address)
	return status.Errorf(codes.PermissionDenied, "%s is a read-only user", c.name)
}

// passwords checks passwords against their hashes. Hashing is slow on purpose,
// so it runs on one core at most, and a password that matched is remembered.
type passwords struct {
	hashing sync.Mutex
	waiting atomic.Int32
	// matched maps a bcrypt hash to a quick digest of it and its password.
	matched sync.Map
}

// decoyHash is what the password of an unknown user is checked against, so that
// the time of a refusal does not tell which users exist.
var decoyHash = sync.OnceValue(func() []byte {
	hash, _ := bcrypt.GenerateFromPassword(nil, bcrypt.DefaultCost) // It fails only for a bad cost or length.
	return hash
})

func (p *passwords) match(ctx context.Context, hash, password string) (bool, error) {
	digest := sha256.Sum256([]byte(hash + password))
	remembered := func() bool {
		known, _ := p.matched.Load(hash)
		return known == digest
	}
	if remembered() {
		return true, nil
	}
	defer p.waiting.Add(-1)
	if p.waiting.Add(1) > maxStreams {
		return false, status.Errorf(codes.ResourceExhausted, "%d logins are waiting already", maxStreams)
	}
	p.hashing.Lock()
	defer p.hashing.Unlock()
	switch {
	case remembered():
		return true, nil
	case ctx.Err() != nil:
	case hash == "":
		_ = bcrypt.CompareHashAndPassword(decoyHash(), []byte(password))
	case bcrypt.CompareHashAndPassword([]byte(hash), []byte(password)) == nil:
		p.matched.Store(hash, digest)
		return true, nil
	}
	return false, nil
}
