package users

import (
	"context"
	"slices"
)

const profilesPerRead = 1000

// Profiles returns the profiles of those of the users for whom Lookup would find a record.
func (su *StoredUsers) Profiles(ctx context.Context, usernames []string) (map[string]Profile, error) {
	profiles := map[string]Profile{}
	for names := range slices.Chunk(usernames, profilesPerRead) {
		floors := make([]floor, len(names))
		for i, name := range names {
			floors[i] = su.floorOf(name)
		}
		records, err := su.store.Users(ctx, names...)
		if err != nil {
			return nil, err
		}
		for i, record := range records {
			if record != nil && !floors[i].voids(record) {
				profiles[names[i]] = record.Profile
			}
		}
	}
	return profiles, nil
}
