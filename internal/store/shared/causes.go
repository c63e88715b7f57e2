package shared

import (
	"regexp"

	"github.com/wonlycloud/ams/internal/logging"
)

const maxCauses = 100

// localPort differs with each connection.
var localPort = regexp.MustCompile(`:\d+->`)

// causes logs each cause of an outage once, and then its end.
type causes struct {
	log            *logging.Log
	failing, cured string
	logged         map[string]bool
}

func (c *causes) report(err error) {
	if err == nil {
		if c.logged != nil {
			c.log.Info(c.cured)
		}
		c.logged = nil
		return
	}
	if c.logged == nil {
		c.logged = map[string]bool{}
	}
	if cause := localPort.ReplaceAllString(err.Error(), ""); !c.logged[cause] && len(c.logged) < maxCauses {
		c.logged[cause] = true
		c.log.Error(c.failing, "error", err)
	}
}
