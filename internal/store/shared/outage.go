package shared

import (
	"regexp"

	"github.com/wonlycloud/ams/internal/logging"
)

const maxCauses = 100

// localPort matches the local port in a network error. It differs with each connection, and so is not part of
// the cause.
var localPort = regexp.MustCompile(`:\d+->`)

// outageLog logs each distinct cause of an outage once, and then the end of the outage.
type outageLog struct {
	log                *logging.Log
	failing, recovered string
	logged             map[string]bool
}

func (c *outageLog) report(err error) {
	if err == nil {
		if c.logged != nil {
			c.log.Info(c.recovered)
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
