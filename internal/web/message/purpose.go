package message

import (
	"errors"

	"github.com/rs/zerolog"
)

// Purpose says for whom a request is made.
type Purpose byte

// The purposes.
const (
	ForClient Purpose = iota
	// Guess fetches ahead what a client is likely to ask for.
	Guess
	// Poll looks whether a live playlist has grown.
	Poll
	// Refresh brings the caches up to date after a client has been answered. It leaves its gateway as ForClient.
	Refresh
)

// ErrUnwanted marks the failure of a request that no client made. A client that has waited for it asks for itself.
var ErrUnwanted = errors.New("a request ahead of its clients failed")

// Level returns the level at which a failure is logged.
func (p Purpose) Level() zerolog.Level {
	if p == ForClient {
		return zerolog.WarnLevel
	}
	return zerolog.DebugLevel
}

// Settle turns a guess's unshared response into a failure, and marks the failures of guesses and polls.
func (p Purpose) Settle(answer Answer, err error) (Answer, error) {
	if p == Guess && answer.Response != nil {
		_ = answer.Response.Body.Close()
		err = Fail(502, RequestDenied, "the response with status %d can't be shared", answer.Response.Status)
	}
	if p == ForClient || err == nil {
		return answer, err
	}
	return Answer{}, errors.Join(ErrUnwanted, err)
}
