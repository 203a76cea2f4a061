//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iecdn/iecdn/internal/base/units"
	"github.com/iecdn/iecdn/internal/lab/shaper"
)

// Packets to farAddr come back from it, so both ends of the link are this host.
const nearAddr, farAddr = "10.9.0.1", "10.9.0.2"

// lossyLink compares the faces on a link that drops IP packets, which the
// relay of the other rows can't do to TCP. It needs root.
func lossyLink(l *lab) error {
	if !l.isolated {
		self, err := os.Executable()
		cmd := exec.Command(self, "-isolated", "-rows", "loss", "-runs", strconv.Itoa(l.runs), "-iecdn", l.binary)
		cmd.Stdout = os.Stdout
		cmd.Stderr = os.Stderr
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
		return errors.Join(err, cmd.Run())
	}
	device, err := openTunnel()
	if err != nil {
		return err
	}
	link := shaper.Reflect(device, wideLink(0))
	defer link.Close()
	o := object{size: 8 * units.MiB}
	routers, nrs := l.warmRouters(1, o)
	for _, face := range []struct {
		name  string
		least float64
	}{{"auto", 0.85}, {"quic", 0.3}} {
		address := strings.Replace(routers[0].addr, "127.0.0.1", farAddr, 1)
		neighbour := fmt.Sprintf("neighbours: [{address: '%s', transport: %s}]", address, face.name)
		speeds, err := l.interleave(2, func(i, _ int) (float64, error) {
			link.Set(wideLink(0))
			ingress := l.node("ingress", false, nrs, "cache: 0", neighbour) // new, so that no loss is remembered
			time.Sleep(time.Second)                                         // for all connections to be up
			link.Set(wideLink(0.01 * float64(1-i)))
			return speed(ingress, o)
		})
		if err != nil {
			return err
		}
		compare("warm 8MiB at 1% loss, "+face.name, "MB/s", speeds[0], "no loss", speeds[1], target{least: face.least})
	}
	return nil
}

func openTunnel() (*os.File, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	request, other := unix.NewIfreq("lossy")
	if err != nil || other != nil {
		return nil, errors.Join(err, other)
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	for _, command := range []string{"link set lo up", "addr add " + nearAddr + "/24 dev lossy",
		"link set lossy txqueuelen 10000 up"} {
		err = errors.Join(err, exec.Command("ip", strings.Fields(command)...).Run())
	}
	return os.NewFile(uintptr(fd), "lossy"), err
}
