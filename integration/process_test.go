package integration

import "testing"

type cleaningUp struct{ *testing.M }
