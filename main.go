// Ams issues and checks the access tokens of a smart door lock and camera cloud.
package main

import (
	"os"

	"github.com/wonlycloud/ams/internal/cli"
)

func main() { os.Exit(cli.Main()) }
