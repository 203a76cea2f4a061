package workload

import (
	"bufio"
	"compress/bzip2"
	"compress/gzip"
	"io"
	"strings"

	"github.com/klauspost/compress/zstd"
)

// maxWindow is what "zstd --long" uses.
const maxWindow = 128 << 20

// unpack undoes gzip, zstd or bzip2, which it knows by their first bytes.
func unpack(raw io.Reader) (io.ReadCloser, error) {
	source := bufio.NewReader(raw)
	peeked, _ := source.Peek(4) // a shorter file is not compressed
	switch magic := string(peeked); {
	case strings.HasPrefix(magic, "\x1f\x8b"):
		return gzip.NewReader(source)
	case strings.HasPrefix(magic, "BZh"):
		return io.NopCloser(bzip2.NewReader(source)), nil
	case magic == "\x28\xb5\x2f\xfd" || strings.HasSuffix(magic, "\x2a\x4d\x18"): // a frame, or one to skip
		decoder, err := zstd.NewReader(source, zstd.WithDecoderMaxWindow(maxWindow))
		if err != nil {
			return nil, err
		}
		return decoder.IOReadCloser(), nil
	}
	return io.NopCloser(source), nil
}
