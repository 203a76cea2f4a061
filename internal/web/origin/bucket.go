package origin

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/smithy-go/encoding/httpbinding"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
)

// emptyBody is the SHA-256 of no bytes.
const emptyBody = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

// signer signs requests to a bucket with AWS Signature Version 4.
type signer struct {
	v4          *v4.Signer
	region      string
	credentials *keys
}

// newSigner returns nil without a bucket.
func newSigner(bucket site.Bucket) (*signer, error) {
	if bucket.Region == "" {
		return nil, nil //nolint:nilnil // see above
	}
	found := &keys{bucket: bucket}
	if err := found.load(); err != nil {
		return nil, fmt.Errorf("the bucket's credentials: %w", err)
	}
	escapesOnce := func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true }
	return &signer{v4.NewSigner(escapesOnce), bucket.Region, found}, nil
}

// confine turns a client's request into the reading of one object, or refuses it. Other origins get it as it is.
func (p *Pool) confine(req *message.Request) (*message.Request, error) {
	if p.signer == nil {
		return req, nil
	}
	if req.Method != "GET" && req.Method != "HEAD" || req.Body != nil || req.Upgrade != "" {
		return nil, message.Fail(405, message.RequestDenied, "a bucket can only be read")
	}
	path, query, _ := strings.Cut(p.Site.CacheKey.Target(req.Target), "?")
	key, err := url.PathUnescape(path)
	if err != nil || strings.HasSuffix(key, "/") || query != "" && query != "x-id=GetObject" {
		return nil, message.Fail(403, message.RequestDenied, "a bucket serves only objects, and takes no query")
	}
	confined := req.WithHeader(readsOnly(req.Header).With("X-Amz-Checksum-Mode", "ENABLED"))
	for _, f := range p.Site.RequestHeaders.Fill { // these are the site's word, not the client's
		if value := req.Header.Get(f.Name); value != "" {
			confined.Header = confined.Header.With(f.Name, value)
		}
	}
	confined.Target = httpbinding.EscapePath(key, false)
	confined.LoggedIn = false
	return confined, nil
}

// sign adds a signature over the host, the target, the range and the x-amz- headers.
func (s *signer) sign(ctx context.Context, host string, req *message.Request, now time.Time) error {
	credentials, err := s.credentials.current().Retrieve(ctx)
	if err != nil {
		return message.Fail(502, message.ConfigurationError, "the egress has no credentials for the bucket").
			Because(err)
	}
	req.Target = escapedForS3(req.Target)
	signed := &http.Request{
		Method: req.Method, Host: host, URL: &url.URL{Host: host, Opaque: "//" + host + req.Target},
		Header: http.Header{"X-Amz-Content-Sha256": {emptyBody}},
	}
	for _, f := range req.Header {
		if f.Is("Range") || strings.HasPrefix(strings.ToLower(f.Name), "x-amz-") {
			signed.Header.Add(f.Name, f.Value)
		}
	}
	if err := s.v4.SignHTTP(ctx, credentials, signed, emptyBody, "s3", s.region, now); err != nil {
		return err
	}
	for _, name := range []string{"X-Amz-Content-Sha256", "X-Amz-Date", "X-Amz-Security-Token", "Authorization"} {
		if value := signed.Header.Get(name); value != "" {
			req.Header = req.Header.With(name, value)
		}
	}
	return nil
}

// escapedForS3 returns a target as the bucket will write it when it checks the signature.
func escapedForS3(target string) string {
	path, _, _ := strings.Cut(target, "?")
	key, err := url.PathUnescape(path)
	if err != nil {
		return target
	}
	return httpbinding.EscapePath(key, false) + target[len(path):]
}

// askBucket fails where the bucket refuses the egress itself, which is no answer for a client.
func (p *Pool) askBucket(ctx context.Context, s *server, req *message.Request) (*body, error) {
	for reloaded := false; ; reloaded = true {
		b, _, err := p.ask(ctx, s, req)
		if err != nil {
			return nil, err
		}
		fault := p.ownFault(ctx, s, req, b)
		if fault == nil {
			return b, nil
		}
		_ = b.Close()
		if reloaded || !p.signer.credentials.reload() {
			return nil, message.Fail(502, message.ConfigurationError, "the bucket refuses the egress's request").
				Because(fault)
		}
	}
}

// ownFault returns what is wrong with the egress's credentials or config, by the bucket's answer.
func (p *Pool) ownFault(ctx context.Context, s *server, req *message.Request, b *body) error {
	status := b.response.Status
	if _, _, followed := p.nextHop(b, p.Site.HostFor(s.origin, req.Host)); !followed &&
		(status == 301 || status == 307) {
		region := b.response.Header.Get("X-Amz-Bucket-Region")
		return fmt.Errorf("status %d: the bucket is at another endpoint, in the region %.40q", status, region)
	}
	unclear := status == 400 || status == 403
	if !unclear && status != 404 {
		return nil
	}
	if req.Method == "HEAD" && unclear { // only the body of a GET names the cause
		get := req.WithHeader(req.Header.With("Range", "bytes=0-0"))
		get.Method = "GET"
		var err error
		if b, _, err = p.ask(ctx, s, get); err != nil {
			return err
		}
	}
	code := errorCode(b)
	if slices.Contains([]string{
		"ExpiredToken", "InvalidToken", "TokenRefreshRequired", "InvalidAccessKeyId", "InvalidSecurity",
		"SignatureDoesNotMatch", "RequestTimeTooSkewed", "AuthorizationHeaderMalformed", "NoSuchBucket",
		"InvalidBucketName", "IllegalLocationConstraintException", "AccountProblem", "AllAccessDisabled", "NotSignedUp",
	}, code) {
		return fmt.Errorf("status %d: %s", status, code)
	}
	return nil
}

// errorCode reads the code of an error, and ends its body.
func errorCode(b *body) string {
	const maxError, errorWait = 16 << 10, 2 * time.Second
	defer b.Close()
	defer time.AfterFunc(errorWait, func() { _ = b.Close() }).Stop()
	text, _ := io.ReadAll(io.LimitReader(b, maxError)) // what has come may be enough
	_, rest, _ := strings.Cut(string(text), "<Code>")
	code, _, _ := strings.Cut(rest, "</Code>")
	return strings.TrimSpace(code)
}

// withoutBucketsError drops the body of an error, which names the bucket and may quote the credentials.
func withoutBucketsError(b *body) {
	if b.response.Status < 300 || b.response.Status == 304 {
		return
	}
	discard(b)
	header := b.response.Header.Without("Content-Type", "Location")
	b.response = message.Response{
		Status: b.response.Status, Header: header, Body: http.NoBody, Redirects: b.response.Redirects,
	}
}
