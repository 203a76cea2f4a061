package origin

import (
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/credentials"

	"github.com/iecdn/iecdn/internal/web/message"
	"github.com/iecdn/iecdn/internal/web/site"
	"github.com/iecdn/iecdn/manifest"
)

// The expected signature is that of the example "GET Object" in Amazon's
// "Signature Calculations for the Authorization Header", whose keys these are.
func TestSignatureMatchesTheExampleOfAWS(t *testing.T) {
	s, err := newSigner(site.Bucket{Region: "us-east-1"})
	must(t, err)
	s.credentials.provider = credentials.NewStaticCredentialsProvider(
		"AKIAIOSFODNN7EXAMPLE",
		"wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY",
		"",
	)
	req := &message.Request{
		Method: "GET",
		Target: "/test.txt",
		Header: manifest.Header{{Name: "Range", Value: "bytes=0-9"}},
	}
	must(t, s.sign(t.Context(), "examplebucket.s3.amazonaws.com", req, time.Date(2013, 5, 24, 0, 0, 0, 0, time.UTC)))
	const want = "Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"
	if got := req.Header.Get("Authorization"); !strings.HasSuffix(got, want) {
		t.Errorf("got %s", got)
	}
}
