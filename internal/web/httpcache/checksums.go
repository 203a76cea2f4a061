package httpcache

import (
	"slices"
	"strings"

	"github.com/iecdn/iecdn/manifest"
)

// ofMessageBytes reports whether a header describes the very bytes of its
// message. Repr-Digest, Digest, x-goog-hash and x-ms-blob-content-md5 describe
// the whole object, also beside a range, and so are not among them.
func ofMessageBytes(f manifest.Field) bool {
	const s3 = "x-amz-checksum-"
	if len(f.Name) > len(s3) && strings.EqualFold(f.Name[:len(s3)], s3) {
		return true
	}
	return slices.ContainsFunc([]string{
		"Content-MD5", "Content-Digest", "x-amz-content-sha256", "x-amz-crc32", "x-amz-sha256-tree-hash",
		"x-ms-content-crc64",
	}, f.Is)
}

// ForOtherBytes returns headers without the checksums of the message that they came with.
func ForOtherBytes(h manifest.Header) manifest.Header {
	return slices.DeleteFunc(slices.Clone(h), ofMessageBytes)
}
