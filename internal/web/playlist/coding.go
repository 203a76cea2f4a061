package playlist

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"fmt"
	"io"
	"strings"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
)

var errTooLarge = fmt.Errorf("it is larger than %d MiB", MaxBytes>>20)

// Decode undoes a Content-Encoding.
func Decode(coding string, body []byte) ([]byte, error) {
	var plain io.Reader
	var err error
	switch coded := bytes.NewReader(body); strings.ToLower(coding) {
	case "", "identity":
		return body, nil
	case "gzip", "x-gzip":
		plain, err = gzip.NewReader(coded)
	case "deflate":
		plain, err = zlib.NewReader(coded)
	case "br":
		plain = brotli.NewReader(coded)
	case "zstd":
		var decoder *zstd.Decoder
		decoder, err = zstd.NewReader(coded, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(MaxBytes))
		if err == nil {
			defer decoder.Close()
		}
		plain = decoder
	default:
		err = fmt.Errorf("its coding %.20q is unknown", coding)
	}
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(io.LimitReader(plain, MaxBytes+1))
	if len(text) > MaxBytes {
		return nil, errTooLarge
	}
	return text, err
}
