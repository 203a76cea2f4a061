package message

import (
	"errors"
	"fmt"
	"slices"
)

// ProxyError is an error type of Proxy-Status (RFC 9209 §2.3).
type ProxyError string

// The error types in use.
const (
	DNSError              ProxyError = "dns_error"
	DestinationNotFound   ProxyError = "destination_not_found"
	DestinationDown       ProxyError = "destination_unavailable"
	DestinationProhibited ProxyError = "destination_ip_prohibited"
	ConnectionRefused     ProxyError = "connection_refused"
	ConnectionTerminated  ProxyError = "connection_terminated"
	ConnectionTimeout     ProxyError = "connection_timeout"
	ConnectionLimit       ProxyError = "connection_limit_reached"
	TLSProtocolError      ProxyError = "tls_protocol_error"
	TLSCertificateError   ProxyError = "tls_certificate_error"
	RequestError          ProxyError = "http_request_error"
	RequestDenied         ProxyError = "http_request_denied"
	ResponseIncomplete    ProxyError = "http_response_incomplete"
	ResponseHeaderSize    ProxyError = "http_response_header_section_size"
	ResponseTimeout       ProxyError = "http_response_timeout"
	ProtocolError         ProxyError = "http_protocol_error"
	InternalResponse      ProxyError = "proxy_internal_response"
	ConfigurationError    ProxyError = "proxy_configuration_error"
	LoopDetected          ProxyError = "proxy_loop_detected"
)

// Failure is an error that knows how to tell the client.
type Failure struct {
	Status int
	Type   ProxyError
	// Detail is for the client, so it names no address. Cause is for the log.
	Detail string
	Cause  error
}

// Fail returns a failure without a further cause.
func Fail(status int, kind ProxyError, format string, args ...any) *Failure {
	return &Failure{Status: status, Type: kind, Detail: fmt.Sprintf(format, args...)}
}

// Because adds the underlying error.
func (f *Failure) Because(cause error) *Failure {
	f.Cause = cause
	return f
}

func (f *Failure) Error() string {
	if f.Cause == nil {
		return f.Detail
	}
	return f.Detail + ": " + f.Cause.Error()
}

func (f *Failure) Unwrap() error { return f.Cause }

// AsFailure returns the failure in err, or describes err as a 502.
func AsFailure(err error) *Failure {
	if f, ok := errors.AsType[*Failure](err); ok {
		return f
	}
	return Fail(502, ResponseIncomplete, "the response could not be fetched").Because(err)
}

// Unreached reports whether no connection to the origin could be made.
func (f *Failure) Unreached() bool {
	return slices.Contains([]ProxyError{DNSError, DestinationDown, ConnectionRefused, ConnectionTimeout}, f.Type)
}

// ErrNoSwitch is what a server of HTTP/2 or HTTP/3 makes of a 101.
var ErrNoSwitch = errors.New("only HTTP/1.1 can switch protocols")
