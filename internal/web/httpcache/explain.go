package httpcache

import "fmt"

// Explain tells an operator what a reason means.
func (r Reason) Explain() string {
	return map[Reason]string{
		ByMethod:      "only GET and HEAD are cached",
		BySite:        "the site bypasses the cache for this path or cookie",
		ByUpgrade:     "the request asks for another protocol",
		ByRequestBody: "the request has a body",
		ByRequest:     "the request says no-store, or this node is behind on purges",
		ByCondition:   "only the origin can refuse a precondition",
		ByStatus:      "this status is stored only with a stated lifetime, or never",
		ByNoStore:     "the response says no-store",
		ByPrivate:     "the response says private",
		ByCredentials: "the request has Authorization, and the response has none of public, s-maxage and " +
			"must-revalidate",
		ByLogin:       "the origin ties a login to the connection, as NTLM and Negotiate do",
		ByCookie:      "the response sets a cookie, and has none of public, s-maxage and CDN-Cache-Control",
		ByVary:        "the response varies on * or on more than 32 headers",
		ByVariants:    "the URL has too many variants",
		ByEventStream: "the response is an event stream",
		ByNoLifetime: "the response has neither a lifetime nor a validator; send Cache-Control: max-age, or " +
			"give the site lifetimes",
		ByRedirect:     "a redirect on the way was for this client alone",
		ByUnkeyed:      "the response depends on a parameter that the cache key leaves out",
		ByPartial:      "the response is a part that nothing vouches for",
		ByCoding:       "the response has a coding that other clients might not accept",
		ByOriginFailed: "the origin failed, and a stale copy is kept",
		ByFallback:     "its chunks could not be had, so the request went to the origin as it was",
	}[r]
}

// Explain tells an operator for how long a response is fresh, and why.
func (p *Policy) Explain(bySite bool) string {
	switch {
	case p.Guarded:
		return "stored, but the origin authorises each request"
	case p.NoCache || p.Lifetime == 0:
		return "stored, but revalidated on each use"
	case bySite:
		return fmt.Sprintf("fresh for %s, by the site's lifetimes", p.Lifetime-p.InitialAge)
	case p.Explicit:
		return fmt.Sprintf("fresh for %s, as the origin says", p.Lifetime)
	}
	return fmt.Sprintf("fresh for %s, guessed from Last-Modified", p.Lifetime)
}
