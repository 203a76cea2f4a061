package http2

import (
	"errors"
	"io"
	"slices"
	"time"

	wire "golang.org/x/net/http2"
)

// These end the connection.
const (
	errProtocol    = wire.ConnectionError(wire.ErrCodeProtocol)
	errFlowControl = wire.ConnectionError(wire.ErrCodeFlowControl)
	errFlood       = wire.ConnectionError(wire.ErrCodeEnhanceYourCalm)
)

// read takes the client's frames until the connection fails.
func (c *conn) read() error {
	for {
		header, err := c.reader.ReadFrameHeader()
		if err != nil {
			return err
		}
		frame, err := c.reader.ReadFrameForHeader(header)
		c.mu.Lock()
		if malformed, ok := errors.AsType[wire.StreamError](err); ok {
			err = c.takeMalformed(header, malformed)
		} else if err == nil {
			err = c.take(frame)
		}
		if err == nil && c.out.size() > maxUnread {
			err = errFlood
		}
		c.mu.Unlock()
		if err != nil {
			return err
		}
	}
}

// All below runs under the connection's lock, but for end.

func (c *conn) take(frame wire.Frame) error {
	id := streamID(frame.Header().StreamID)
	switch f := frame.(type) {
	case *wire.MetaHeadersFrame:
		return c.takeHeaders(id, f)
	case *wire.DataFrame:
		return c.takeData(id, f)
	case *wire.WindowUpdateFrame:
		return c.takeWindow(id, int64(f.Increment))
	case *wire.SettingsFrame:
		return c.takeSettings(f)
	case *wire.RSTStreamFrame:
		if c.unused(id) {
			return errProtocol
		}
		if s := c.streams[id]; s != nil {
			s.close()
		}
	case *wire.PingFrame:
		if f.IsAck() {
			c.leaveAsWarned()
		} else {
			c.out.add(func(w *wire.Framer) error { return w.WritePing(true, f.Data) })
		}
	case *wire.PriorityFrame:
		if f.StreamDep == f.StreamID {
			return errProtocol
		}
	case *wire.PushPromiseFrame:
		return errProtocol
	}
	return nil
}

// unused reports whether a stream has never been begun. This server begins none.
func (c *conn) unused(id streamID) bool { return id > c.last || id%2 == 0 }

func (c *conn) takeMalformed(header wire.FrameHeader, malformed wire.StreamError) error {
	id := streamID(header.StreamID)
	begins := header.Type == wire.FrameHeaders
	switch {
	case begins && malformed.Cause == nil: // HPACK has not seen the block, and is out of step
		return errProtocol
	case begins && id%2 == 1 && id > c.last:
		c.last = id
	case c.unused(id):
		return wire.ConnectionError(malformed.Code)
	}
	c.reset(id, malformed.Code)
	return nil
}

func (c *conn) takeHeaders(id streamID, f *wire.MetaHeadersFrame) error {
	if s := c.streams[id]; s != nil {
		s.takeTrailers(f)
		return nil
	}
	switch {
	case slices.Contains(c.abandoned, id):
		return nil
	case id%2 == 0 || id <= c.last:
		return errProtocol
	}
	c.last = id
	if c.leaving || len(c.streams) >= maxStreams || c.running >= maxRunning {
		c.reset(id, wire.ErrCodeRefusedStream)
		return nil
	}
	head, ok := headOf(f)
	if !ok {
		c.reset(id, wire.ErrCodeProtocol)
		return nil
	}
	c.begin(id, head)
	if c.Crowded {
		c.leave(wire.ErrCodeNo)
	}
	return nil
}

func (c *conn) takeData(id streamID, f *wire.DataFrame) error {
	if c.unused(id) {
		return errProtocol
	}
	size := int(f.Length) // with the padding
	c.unread += size
	if c.unread+c.owed > uploadWindow {
		return errFlowControl
	}
	if s := c.streams[id]; s != nil {
		return s.takeData(f)
	}
	c.noteRead(size)
	if !slices.Contains(c.abandoned, id) {
		c.reset(id, wire.ErrCodeStreamClosed)
	}
	return nil
}

// noteRead gives a part of the connection's window back, in steps that are worth a frame.
func (c *conn) noteRead(bytes int) {
	c.unread -= bytes
	c.owed += bytes
	if c.owed >= frameSize {
		c.out.grant(0, c.owed)
		c.owed = 0
	}
}

func (c *conn) takeWindow(id streamID, increment int64) error {
	defer c.changed.Broadcast()
	switch s := c.streams[id]; {
	case id == 0:
		c.sendWindow += increment
		if c.sendWindow > maxWindow {
			return errFlowControl
		}
	case c.unused(id):
		return errProtocol
	case s != nil:
		s.window += increment
		if s.window > maxWindow {
			c.reset(id, wire.ErrCodeFlowControl)
		}
	}
	return nil
}

func (c *conn) takeSettings(f *wire.SettingsFrame) error {
	const maxSettings = 100
	if f.IsAck() {
		return nil
	}
	if f.NumSettings() > maxSettings {
		return errFlood
	}
	if err := f.ForeachSetting(c.takeSetting); err != nil {
		return err
	}
	c.out.add((*wire.Framer).WriteSettingsAck)
	c.changed.Broadcast()
	return nil
}

func (c *conn) takeSetting(setting wire.Setting) error {
	if err := setting.Valid(); err != nil {
		return err
	}
	if setting.ID == wire.SettingHeaderTableSize {
		c.out.encoder.SetMaxDynamicTableSize(setting.Val)
	}
	if setting.ID != wire.SettingInitialWindowSize {
		return nil
	}
	growth := int64(setting.Val) - c.streamWindow
	c.streamWindow += growth
	for _, s := range c.streams {
		s.window += growth
		if s.window > maxWindow {
			return errFlowControl
		}
	}
	return nil
}

// reset ends a stream. Its frames that are on the way will be ignored.
func (c *conn) reset(id streamID, code wire.ErrCode) {
	c.out.add(func(w *wire.Framer) error { return w.WriteRSTStream(uint32(id), code) })
	if len(c.abandoned) == maxStreams {
		c.abandoned = slices.Delete(c.abandoned, 0, 1)
	}
	c.abandoned = append(c.abandoned, id)
	if s := c.streams[id]; s != nil {
		s.close()
	}
}

// leave tells the client that no further stream will be taken.
func (c *conn) leave(code wire.ErrCode) {
	if !c.leaving {
		c.leaving = true
		c.lastTaken = c.last
	}
	c.out.add(func(w *wire.Framer) error { return w.WriteGoAway(uint32(c.lastTaken), code, nil) })
}

func (c *conn) stopIfDone() {
	if c.leaving && len(c.streams) == 0 {
		c.stop()
	}
}

// stop ends the reading, and with that the connection.
func (c *conn) stop() {
	if !c.ended {
		_ = c.Conn.SetReadDeadline(time.Unix(1, 0))
	}
}

// end tells the client of a fault of its own, and closes all streams.
func (c *conn) end(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if fault, ok := errors.AsType[wire.ConnectionError](err); ok {
		c.leave(wire.ErrCode(fault))
	} else if errors.Is(err, wire.ErrFrameTooLarge) || errors.Is(err, io.ErrUnexpectedEOF) {
		c.leave(wire.ErrCodeFrameSize) // the framer reports a frame that is too short as an early end
	}
	c.ended = true
	for _, s := range c.streams {
		s.close()
	}
	c.out.close()
}
