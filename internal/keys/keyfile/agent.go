package keyfile

import (
	"crypto/ecdsa"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"github.com/wonlycloud/ams/jwtutil"
)

const (
	// agentTimeout covers the wait for a connection and the signature, within the 15 s that the app waits.
	agentTimeout = 4 * time.Second
	// agentConnections are enough to keep an agent busy. OpenSSH's agent signs one request at a time.
	agentConnections = 4
)

// agentPools holds an agentPool for each socket, so that a reload leaves no connection behind.
var agentPools sync.Map

// agentPool holds the idle connections. Each is nil until it is first needed.
type agentPool chan net.Conn

// agentSigner signs through an ssh-agent, which holds the private half or reaches it in an HSM.
type agentSigner struct {
	socket string
	public ssh.PublicKey
	// curve is set for ECDSA: the agent returns R and S in SSH's encoding, and a token needs them concatenated.
	curve bool
	flags agent.SignatureFlags
	pool  agentPool
}

func throughAgent(key jwtutil.Key, socket string) (jwtutil.Key, error) {
	if key.CanSign() {
		return key, errors.New("it holds a private key, and with agent it must hold the public half alone")
	}
	public, err := ssh.NewPublicKey(key.Public())
	if err != nil {
		return key, err
	}
	fresh := make(agentPool, agentConnections)
	for range agentConnections {
		fresh <- nil
	}
	pool, _ := agentPools.LoadOrStore(socket, fresh)
	s := &agentSigner{socket: socket, public: public}
	s.pool, _ = pool.(agentPool)
	if _, s.curve = key.Public().(*ecdsa.PublicKey); key.Algorithm() == "RS256" {
		s.flags = agent.SignatureFlagRsaSha256
	}
	return key.WithSigner(s), nil
}

// SignMessage implements jwtutil.Signer.
func (s *agentSigner) SignMessage(message []byte) ([]byte, error) {
	signature, err := s.ask(message, time.Now().Add(agentTimeout))
	if err != nil {
		return nil, fmt.Errorf("the ssh-agent at %s: %w", s.socket, err)
	}
	if !s.curve {
		return signature.Blob, nil
	}
	var numbers struct{ R, S *big.Int }
	err = ssh.Unmarshal(signature.Blob, &numbers)
	if err != nil || numbers.R.BitLen() > 256 || numbers.S.BitLen() > 256 {
		return nil, fmt.Errorf("the ssh-agent at %s gave a malformed signature", s.socket)
	}
	return append(numbers.R.FillBytes(make([]byte, 32, 64)), numbers.S.FillBytes(make([]byte, 32))...), nil
}

func (s *agentSigner) ask(message []byte, deadline time.Time) (signature *ssh.Signature, err error) {
	var conn net.Conn
	select {
	case conn = <-s.pool:
		defer func() { s.pool <- conn }()
	case <-time.After(time.Until(deadline)):
		return nil, errors.New("it does not answer in time")
	}
	// A connection that was kept may be to an agent that has since been restarted.
	for kept := conn != nil; ; kept = false {
		if !kept {
			if conn, err = (&net.Dialer{Deadline: deadline}).Dial("unix", s.socket); err != nil {
				return nil, err
			}
		}
		if err = conn.SetDeadline(deadline); err == nil {
			// Given no Close method, the client reads only while it waits for an answer, and starts no goroutine.
			client := agent.NewClient(struct{ io.ReadWriter }{conn})
			if signature, err = client.SignWithFlags(s.public, message, s.flags); err == nil {
				return signature, nil
			}
		}
		_ = conn.Close()
		if conn = nil; !kept || time.Now().After(deadline) {
			return nil, fmt.Errorf("%w; check that it runs, and that \"ssh-add -l\" shows the key", err)
		}
	}
}
