package origin

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/config"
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
	credentials aws.CredentialsProvider
}

// newSigner finds credentials as the AWS SDK does, when they are first needed. Without a bucket it returns nil.
func newSigner(bucket site.Bucket) (*signer, error) {
	if bucket.Region == "" {
		return nil, nil //nolint:nilnil // see above
	}
	options := []func(*config.LoadOptions) error{config.WithRegion(bucket.Region)}
	if bucket.CredentialsFile != "" {
		options = append(options, config.WithSharedCredentialsFiles([]string{string(bucket.CredentialsFile)}))
		bucket.Profile = cmp.Or(bucket.Profile, "default") // a named profile goes before the environment
	}
	options = append(options, config.WithSharedConfigProfile(bucket.Profile))
	loaded, err := config.LoadDefaultConfig(context.Background(), options...)
	if err != nil {
		return nil, fmt.Errorf("the bucket's credentials: %w", err)
	}
	escapesOnce := func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true }
	return &signer{v4.NewSigner(escapesOnce), bucket.Region, loaded.Credentials}, nil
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
	confined.Target = httpbinding.EscapePath(key, false)
	confined.LoggedIn = false
	return confined, nil
}

// sign adds a signature over the host, the target, the range and the x-amz- headers.
func (s *signer) sign(ctx context.Context, host string, req *message.Request, now time.Time) error {
	credentials, err := s.credentials.Retrieve(ctx)
	if err != nil {
		return message.Fail(502, message.ConfigurationError, "the egress has no credentials for the bucket").
			Because(err)
	}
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

// withoutBucketsError drops the body of an error, which names the bucket and may quote the credentials.
func withoutBucketsError(b *body) {
	if b.response.Status < 300 || b.response.Status == 304 {
		return
	}
	discard(b)
	header := b.response.Header.Without("Content-Type", "Location")
	b.response = message.Response{Status: b.response.Status, Header: header, Body: http.NoBody}
}
