package users

import "context"

// Widening is a stored user to whom an input would give access that they lack now.
type Widening struct {
	Username string
	From, To Profile
}

// Widenings returns the widenings among the inputs, and stores nothing. Replacing or removing a user's ys7
// sub-account counts as one, since another account has other cameras.
func (su *StoredUsers) Widenings(ctx context.Context, inputs []Input) (found []Widening, err error) {
	records, err := su.store.Users(ctx, usernames(inputs)...)
	if err != nil {
		return nil, err
	}
	for i, old := range records {
		if old == nil {
			continue
		}
		next, err := inputs[i].profile(old.Profile)
		if err != nil {
			return nil, err
		}
		otherAccount := old.YS7AccountID != "" && old.YS7AccountID != next.YS7AccountID
		if otherAccount || !old.MaxAttitude.Allows(next.MaxAttitude) {
			found = append(found, Widening{old.Username, old.Profile, next})
		}
	}
	return found, nil
}

func usernames(inputs []Input) []string {
	names := make([]string, len(inputs))
	for i, in := range inputs {
		names[i] = in.Username
	}
	return names
}
