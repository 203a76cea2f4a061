package rule

import (
	"crypto/md5"
	"crypto/subtle"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/message"
)

// Signed has a gateway check each request's signature, in one of two forms.
type Signed struct {
	SecureLink SecureLink `yaml:"secure_link"`
	JWT        JWT        `yaml:"jwt"`
}

// SecureLink is the form of nginx: an MD5 in base64url of some text, and perhaps the Unix time at which it expires.
type SecureLink struct {
	Digest  Template `yaml:"digest"`
	Expires Template `yaml:"expires"`
	Of      Template `yaml:"of"`
}

// JWT is a token in a parameter, a cookie or a header.
type JWT struct {
	Param  string `yaml:"param"`
	Cookie string `yaml:"cookie"`
	Header string `yaml:"header"`
	// KeyFile holds a public key as PEM, or else a secret for HMAC.
	KeyFile  units.Path `yaml:"key_file"`
	Issuer   string     `yaml:"issuer"`
	Audience string     `yaml:"audience"`
	// PathClaim names a claim with the path that the token is for. One that ends in a slash is a prefix.
	PathClaim string `yaml:"path_claim"`

	key     jwt.VerificationKey
	methods []string
}

// minSecret is the length of HS256's own digest (RFC 7518 §3.2).
const minSecret = 32

// IsZero reports whether nothing is checked.
func (s *Signed) IsZero() bool { return s.SecureLink.Digest.IsZero() && s.JWT.KeyFile == "" }

// Validate checks that one form is whole.
func (s *Signed) Validate() error {
	link, token := &s.SecureLink, &s.JWT
	isLink := !link.Digest.IsZero() && !link.Of.IsZero()
	isToken := token.KeyFile != "" && token.Param+token.Cookie+token.Header != ""
	switch {
	case isLink == isToken:
		return errors.New(
			`give "secure_link" with "digest" and "of", or "jwt" with "key_file" and a "param", "cookie" or "header"`)
	case isLink && !strings.Contains(link.Of.String(), link.Expires.String()):
		return errors.New(`"of" must hold "expires", or a client could change that`)
	}
	return nil
}

// SetKey takes the content of the key file. The key's type fixes the algorithms, so that no token can pick its own.
func (j *JWT) SetKey(text []byte) (err error) {
	block, _ := pem.Decode(text)
	if block == nil && len(text) < minSecret {
		return fmt.Errorf("%s holds no PEM, and no secret of %d bytes or more", j.KeyFile, minSecret)
	}
	if block == nil {
		j.key, j.methods = text, []string{"HS256", "HS384", "HS512"}
		return nil
	}
	j.key, err = x509.ParsePKIXPublicKey(block.Bytes)
	if err != nil {
		return fmt.Errorf("%s holds no PUBLIC KEY: %w", j.KeyFile, err)
	}
	j.methods = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"}
	return nil
}

// Params returns the parameters that carry the signature, and so are left out of the key.
func (s *Signed) Params() []string {
	names := slices.Concat(s.SecureLink.Digest.Params(), s.SecureLink.Expires.Params())
	if s.JWT.Param != "" {
		names = append(names, s.JWT.Param)
	}
	return names
}

// Check returns the refusal of a request, or nil.
func (s *Signed) Check(scope *Scope, now time.Time) error {
	if s.JWT.KeyFile != "" {
		return s.JWT.check(scope, now)
	}
	return s.SecureLink.check(scope, now)
}

func (l *SecureLink) check(s *Scope, now time.Time) error {
	want := md5.Sum([]byte(s.Expand(l.Of, Plain)))
	digest, _, _ := strings.Cut(s.Expand(l.Digest, Plain), "=")
	given, _ := base64.RawURLEncoding.DecodeString(digest) // what is left then differs
	expires, err := strconv.ParseInt(s.Expand(l.Expires, Plain), 10, 64)
	switch {
	case subtle.ConstantTimeCompare(want[:], given) != 1 || err != nil && !l.Expires.IsZero():
		return message.Fail(403, message.RequestDenied, "the link's signature is missing or wrong")
	case !l.Expires.IsZero() && expires < now.Unix():
		return message.Fail(410, message.RequestDenied, "the link has expired")
	}
	return nil
}

func (j *JWT) token(s *Scope) string {
	for _, place := range []part{{param, j.Param}, {cookie, j.Cookie}, {header, j.Header}} {
		if place.text == "" {
			continue
		}
		if words := strings.Fields(s.lookUp(place, Plain)); len(words) > 0 { // the last, after any "Bearer"
			return words[len(words)-1]
		}
	}
	return ""
}

func (j *JWT) check(s *Scope, now time.Time) error {
	options := []jwt.ParserOption{
		jwt.WithValidMethods(j.methods), jwt.WithExpirationRequired(), jwt.WithIssuer(j.Issuer),
		jwt.WithTimeFunc(func() time.Time { return now }),
	}
	if j.Audience != "" {
		options = append(options, jwt.WithAudience(j.Audience))
	}
	claims := jwt.MapClaims{}
	_, err := jwt.ParseWithClaims(j.token(s), claims, func(*jwt.Token) (any, error) { return j.key, nil }, options...)
	if err != nil {
		return message.Fail(403, message.RequestDenied, "the token is missing, wrong or expired").Because(err)
	}
	path, _ := claims[j.PathClaim].(string)
	covers := path == s.Path || strings.HasSuffix(path, "/") && strings.HasPrefix(s.Path, path)
	if j.PathClaim != "" && !covers {
		return message.Fail(403, message.RequestDenied, "the token is for another path")
	}
	return nil
}
