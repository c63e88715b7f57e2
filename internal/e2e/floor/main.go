// Floor is the least that a Fiber server could do for a request, for the benchmarks to compare
// AMS with. Usage: floor ADDRESS bare|ES256|EdDSA|verify
package main

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"log"
	"os"

	"github.com/gofiber/fiber/v2"
)

func main() {
	ecKey, ecErr := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	_, edKey, edErr := ed25519.GenerateKey(rand.Reader)
	if err := errors.Join(ecErr, edErr); err != nil || len(os.Args) != 3 {
		log.Fatal("usage: floor ADDRESS bare|ES256|EdDSA|verify ", err)
	}
	message := make([]byte, 360) // about the signed part of a token
	digest := sha256.Sum256(message)
	signature, err := ecdsa.SignASN1(rand.Reader, ecKey, digest[:])
	work := map[string]func() bool{
		"bare":  func() bool { return true },
		"EdDSA": func() bool { return ed25519.Sign(edKey, message) != nil },
		"ES256": func() bool {
			sum := sha256.Sum256(message)
			_, err := ecKey.Sign(nil, sum[:], crypto.SHA256)
			return err == nil
		},
		"verify": func() bool {
			sum := sha256.Sum256(message)
			return ecdsa.VerifyASN1(&ecKey.PublicKey, sum[:], signature)
		},
	}[os.Args[2]]
	if err != nil || work == nil {
		log.Fatal("no such floor ", err)
	}
	app := fiber.New(fiber.Config{DisableStartupMessage: true})
	app.All("/*", func(c *fiber.Ctx) error {
		if !work() {
			return fiber.ErrInternalServerError
		}
		return c.SendString(`{"return_string":"RETURN_SUCCESS_OK_STRING"}`)
	})
	log.Fatal(app.Listen(os.Args[1]))
}
