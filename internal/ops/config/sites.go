package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/iecdn/iecdn/internal/base/textfile"
	"github.com/iecdn/iecdn/internal/web/origin"
	"github.com/iecdn/iecdn/internal/web/site"
)

// checkSites reads the files that the sites name, and returns the first fault and the key that has it.
func (c *Config) checkSites() (string, error) {
	asksOrigins := c.Role == Egress || c.Role.isWhole()
	for i := range c.Sites {
		s, prefix := &c.Sites[i], fmt.Sprint("sites.", i)
		if asksOrigins && !hasOrigins(s) {
			return prefix, errors.New(`a site needs "origins", or a route for "/" that has those or an "answer"`)
		}
		if key, err := c.readSiteFiles(s); err != nil {
			return prefix + "." + key, err
		}
		for j := range s.Routes {
			route, prefix := &s.Routes[j], fmt.Sprint(prefix, ".routes.", j)
			if asksOrigins && len(s.Origins) == 0 && !endsSomewhere(route) {
				return prefix, errors.New(`neither the route nor its site has "origins"`)
			}
			if key, err := c.readSiteFiles(&route.Site); err != nil {
				return prefix + "." + key, err
			}
		}
	}
	return "", nil
}

func endsSomewhere(r *site.Route) bool { return len(r.Origins) > 0 || !r.Answer.IsZero() || r.Restart }

func hasOrigins(s *site.Site) bool {
	takesTheRest := func(r site.Route) bool { return slices.Contains(r.Path, "/") && len(r.When)+len(r.Unless) == 0 }
	return len(s.Origins) > 0 || slices.ContainsFunc(s.Routes, takesTheRest)
}

func (c *Config) readSiteFiles(s *site.Site) (key string, err error) {
	if token := &s.Signed.JWT; token.KeyFile != "" && c.Role != Egress && c.Role != Edge {
		text, err := textfile.Read(string(token.KeyFile), 64<<10)
		if err == nil {
			err = token.SetKey([]byte(strings.TrimSpace(text)))
		}
		if err != nil {
			return "signed.jwt.key_file", err
		}
	}
	if c.Role != Egress && !c.Role.isWhole() {
		return "", nil
	}
	if _, err := origin.LoadCA(s.CA); err != nil {
		return "ca_file", err
	}
	_, err = origin.LoadCertificate(s.ClientCertificate)
	return "client_certificate", err
}
