package config

import (
	"crypto/tls"
	"errors"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/web/origin"
)

// Redis is where an NRS keeps its state. Without addresses, it is embedded.
type Redis struct {
	Addresses    []units.Address `yaml:"addresses"`
	Username     string          `yaml:"username"`
	PasswordFile units.Path      `yaml:"password_file"`
	// Sentinel is the name of the primary, if the addresses are those of sentinels.
	Sentinel             string     `yaml:"sentinel"`
	SentinelPasswordFile units.Path `yaml:"sentinel_password_file"`

	TLS      bool       `yaml:"tls"`
	CAFile   units.Path `yaml:"ca_file"`
	CertFile units.Path `yaml:"cert_file"`
	KeyFile  units.Path `yaml:"key_file"`
}

func (r *Redis) check() error {
	switch {
	case (r.CertFile == "") != (r.KeyFile == ""):
		return errors.New(`redis: "cert_file" and "key_file" go together`)
	case !r.TLS && r.CAFile+r.CertFile != "":
		return errors.New(`redis: certificates need "tls: true"`)
	case r.Sentinel != "" && len(r.Addresses) == 0:
		return errors.New(`redis: "sentinel" needs the "addresses" of the sentinels`)
	}
	return nil
}

// readSecrets returns the first fault, and the key that has it.
func (r *Redis) readSecrets(s *Secrets) (key string, err error) {
	if err := r.check(); err != nil {
		return "redis", err
	}
	s.RedisPassword, err = ReadSecret(r.PasswordFile)
	if err != nil {
		return "redis.password_file", err
	}
	s.SentinelPassword, err = ReadSecret(r.SentinelPasswordFile)
	if err != nil || !r.TLS {
		return "redis.sentinel_password_file", err
	}
	roots, err := origin.LoadCA(r.CAFile)
	if err != nil {
		return "redis.ca_file", err
	}
	s.RedisTLS = &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots}
	if r.CertFile == "" {
		return "", nil
	}
	certificate, err := tls.LoadX509KeyPair(string(r.CertFile), string(r.KeyFile))
	s.RedisTLS.Certificates = []tls.Certificate{certificate}
	return "redis.cert_file", err
}
