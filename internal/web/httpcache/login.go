package httpcache

import (
	"slices"
	"strings"

	"github.com/iecdn/iecdn/manifest"
)

// bindsConnection reports whether a credential or challenge is of a scheme that
// logs in the connection, and not the request (RFC 4559 §6).
func bindsConnection(value string) bool {
	for member := range Members(value) {
		scheme, _, _ := strings.Cut(strings.ReplaceAll(member, "\t", " "), " ")
		switch strings.ToLower(scheme) {
		case "ntlm", "negotiate", "kerberos", "nego2":
			return true
		}
	}
	return false
}

// CarriesLogin reports whether a request logs in its connection.
func CarriesLogin(request manifest.Header) bool {
	return slices.ContainsFunc(request, func(f manifest.Field) bool {
		return f.Is("Authorization") && bindsConnection(f.Value)
	})
}

// OffersLogin reports whether a response asks for such a login, or confirms one.
func OffersLogin(response manifest.Header) bool {
	return slices.ContainsFunc(response, func(f manifest.Field) bool {
		if f.Is("Persistent-Auth") {
			return strings.EqualFold(f.Value, "true")
		}
		return f.Is("WWW-Authenticate") && bindsConnection(f.Value)
	})
}
