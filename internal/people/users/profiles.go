package users

import (
	"context"
	"slices"
)

const profilesPerRead = 1000

// Profiles returns the profile of each of the users for whom Lookup would find a record.
func (su *StoredUsers) Profiles(ctx context.Context, usernames []string) (map[string]Profile, error) {
	profiles := map[string]Profile{}
	for names := range slices.Chunk(usernames, profilesPerRead) {
		records, _, err := su.readValid(ctx, names...)
		if err != nil {
			return nil, err
		}
		for i, record := range records {
			if record != nil {
				profiles[names[i]] = record.Profile
			}
		}
	}
	return profiles, nil
}
