package testkit

import "math/rand/v2"

// RandomSecrets returns the same secrets on each call, spread evenly over five lengths and four alphabets with symbols.
func RandomSecrets(count int) []string {
	const lower, upper, digits = "abcdefghijklmnopqrstuvwxyz", "ABCDEFGHIJKLMNOPQRSTUVWXYZ", "0123456789"
	alphabets := []string{
		lower + upper + digits + "!@#$%^&*",
		lower + digits + "!@#$%^&*(-_=+)",
		lower + upper + digits + "!@#$%^&*()-_=+[]{}<>",
		lower + upper + digits + "!\"#$%&'()*+,-./:;<=>?@[\\]^_`{|}~",
	}
	lengths := []int{8, 12, 16, 32, 64}
	random := rand.New(rand.NewPCG(1, 2))
	secrets := make([]string, count)
	for i := range secrets {
		alphabet, secret := alphabets[i%len(alphabets)], make([]byte, lengths[i%len(lengths)])
		for j := range secret {
			secret[j] = alphabet[random.IntN(len(alphabet))]
		}
		secrets[i] = string(secret)
	}
	return secrets
}
