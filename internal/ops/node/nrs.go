package node

import (
	"errors"

	"github.com/iecdn/iecdn/internal/names/nrs"
	"github.com/iecdn/iecdn/internal/names/purge"
	"github.com/iecdn/iecdn/internal/ops/config"
)

func (n *Node) startNRS(c *config.Config) error {
	names, log, err := n.openNames(c)
	if err != nil {
		return err
	}
	server, err := nrs.Listen(n.env, n.keys, n.guard, string(c.Listen), names, log)
	if err != nil {
		return err
	}
	n.useServer(server)
	n.Addr = server.Addr()
	n.ready = server.Ready
	return nil
}

func (n *Node) useServer(server *nrs.Server) {
	n.server = server
	n.closes = append(n.closes, server.Close)
	n.reloads = append(n.reloads, func(*config.Config) error {
		server.DropRevoked()
		return nil
	})
}

func (n *Node) openNames(c *config.Config) (nrs.Names, nrs.Log, error) {
	if len(c.Redis.Addresses) == 0 && c.Role == config.Node {
		return n.openGroup()
	}
	if len(c.Redis.Addresses) == 0 {
		local, err := nrs.OpenLocalLog(string(c.DataDir), purge.Retained)
		if err != nil {
			return nil, nil, err
		}
		n.closes = append(n.closes, local.Close)
		return nrs.NewEmbedded(), local, nil
	}
	redis := nrs.NewRedis(nrs.RedisOptions{
		Addresses: texts(c.Redis.Addresses), Username: c.Redis.Username, Password: c.Secrets.RedisPassword,
		Sentinel: c.Redis.Sentinel, SentinelPassword: c.Secrets.SentinelPassword, TLS: c.Secrets.RedisTLS,
	}, purge.Retained)
	n.closes = append(n.closes, redis.Close)
	if err := redis.Check(n.env.Lifetime); errors.Is(err, nrs.ErrOldRedis) {
		return nil, nil, err
	}
	return redis, redis, nil
}
