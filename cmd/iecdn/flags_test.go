package main

import (
	"reflect"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/iecdn/iecdn/internal/ops/config"
)

func TestFlagThatIsNotGivenLeavesTheFilesValue(t *testing.T) {
	for _, flags := range []func(*config.Config) *pflag.FlagSet{nodeFlags, upFlags} {
		loaded := config.Default(config.Up)
		loaded.DataDir, loaded.Topology, loaded.Domain, loaded.Routers = "/data", "abilene", time.Second, 5
		want := *loaded
		flags(loaded)
		if !reflect.DeepEqual(*loaded, want) {
			t.Errorf("got %+v, want %+v", *loaded, want)
		}
	}
}
