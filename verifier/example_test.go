package verifier_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"time"

	"github.com/gofiber/fiber/v2"

	"github.com/wonlycloud/ams/verifier"
)

// Following the feed is the way that learns of deletions. This needs a running AMS.
func ExampleFollow() {
	showStatus := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) })

	v, err := verifier.Follow("http://127.0.0.1:10201", "doorbell", os.Getenv("AMS_SERVICE_SECRET"),
		verifier.Config{Issuer: "http://127.0.0.1:10200", Audience: "ams"})
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()
	http.Handle("GET /status", v.Require(verifier.Need{Attitude: verifier.Read})(showStatus))

	log.Print(http.ListenAndServe("127.0.0.1:8080", nil))
}

func ExampleFromKeys() {
	v, err := verifier.FromKeys(publicKeys, verifier.Config{Issuer: "https://ams.example", Audience: "ams"})
	if err != nil {
		log.Fatal(err)
	}
	claims, err := v.Verify(context.Background(), readToken, verifier.Need{})
	fmt.Println(claims.Username, claims.Attitude, err)

	_, err = v.Verify(context.Background(), readToken, verifier.Need{Attitude: verifier.Write})
	fmt.Println(errors.Is(err, verifier.ErrForbidden), err)
	// Output:
	// 18888888888 read <nil>
	// true token does not allow this: its attitude is read
}

// AMS does not know who owns a lock, so the service names the owner that it has on record.
func ExampleVerifier_RequireFunc() {
	v, err := verifier.FromKeys(publicKeys, verifier.Config{Issuer: "https://ams.example", Audience: "ams"})
	if err != nil {
		log.Fatal(err)
	}
	owners := map[string]string{"lock-1": "13900000001", "lock-2": "13900000001"}
	guard := v.RequireFunc(func(r *http.Request) verifier.Need {
		lock := r.PathValue("lock")
		return verifier.DoorNeed(lock, owners[lock])
	})
	mux := http.NewServeMux()
	mux.Handle("POST /locks/{lock}/open", guard(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		claims, _ := verifier.ClaimsFrom(r.Context())
		fmt.Fprintln(w, "opened for", claims.Username)
	})))

	for _, lock := range []string{"lock-1", "lock-2", "unlisted"} {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/locks/"+lock+"/open", nil)
		r.Header.Set("Authorization", "Bearer "+sharedToken)
		mux.ServeHTTP(w, r)
		fmt.Print(w.Code, " ", w.Body)
	}
	// Output:
	// 200 opened for 18888888888
	// 403 token does not allow this: it is shared for another resource
	// 403 token does not allow this: the lock or its owner is missing
}

// A connection that stays open is cut the moment that its token ends.
func ExampleVerifier_Watch() {
	v, err := verifier.FromKeys(publicKeys, verifier.Config{Issuer: "https://ams.example", Audience: "ams"})
	if err != nil {
		log.Fatal(err)
	}
	serve := func(ctx context.Context, token string, closed <-chan struct{}) string {
		_, alive, stop, err := v.Watch(ctx, token, verifier.DoorNeed("lock-1", "18888888888"))
		if err != nil {
			return verifier.ReturnString(err)
		}
		defer stop()
		select {
		case <-alive.Done():
			return verifier.ReturnString(context.Cause(alive))
		case <-closed:
			return ""
		}
	}
	shortLived := issue(verifier.Claims{Attitude: verifier.Read, ExpiresAt: time.Now().Unix() + 1})
	fmt.Println(serve(context.Background(), shortLived, nil))
	fmt.Println(serve(context.Background(), sharedToken, nil))
	// Output:
	// RETURN_TOKEN_NOT_EXISTS_STRING
	// RETURN_PERMISSION_DENIED_STRING
}

func Example_fiber() {
	v, err := verifier.FromKeys(publicKeys, verifier.Config{Issuer: "https://ams.example", Audience: "ams"})
	if err != nil {
		log.Fatal(err)
	}
	require := func(need verifier.Need) fiber.Handler {
		return func(c *fiber.Ctx) error {
			// Verify keeps no part of the token, so Fiber's reused buffer is safe to pass.
			claims, err := v.Verify(c.UserContext(), strings.TrimPrefix(c.Get("Authorization"), "Bearer "), need)
			switch {
			case errors.Is(err, verifier.ErrStale):
				return fiber.ErrServiceUnavailable
			case errors.Is(err, verifier.ErrForbidden):
				return fiber.ErrForbidden
			case err != nil:
				return fiber.ErrUnauthorized
			}
			c.Locals("username", claims.Username)
			return c.Next()
		}
	}
	hello := func(c *fiber.Ctx) error { return c.SendString(fmt.Sprint("hello ", c.Locals("username"))) }
	app := fiber.New()
	app.Get("/status", require(verifier.Need{}), hello)
	app.Get("/settings", require(verifier.Need{Attitude: verifier.Write}), hello)

	for _, path := range []string{"/status", "/settings"} {
		r := httptest.NewRequest(http.MethodGet, path, nil)
		r.Header.Set("Authorization", "Bearer "+readToken)
		resp, err := app.Test(r, -1)
		if err != nil {
			log.Fatal(err)
		}
		body, err := io.ReadAll(resp.Body)
		fmt.Println(resp.StatusCode, string(body), errors.Join(err, resp.Body.Close()))
	}
	// Output:
	// 200 hello 18888888888 <nil>
	// 403 Forbidden <nil>
}
