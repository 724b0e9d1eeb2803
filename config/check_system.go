package config

import (
	"fmt"

	"golang.org/x/crypto/bcrypt"

	"github.com/nosd-router/nosd/config/model"
)

func init() { checks = append(checks, checkUsers) }

// maxBcryptCost keeps one login to about a second of a core.
const maxBcryptCost = 14

func checkUsers(device *model.Device, f *faults) {
	authentication := device.GetSystem().GetAaa().GetAuthentication()
	if authentication == nil {
		return
	}
	for name, user := range sorted(authentication.User) {
		if user.PasswordHashed == nil {
			continue
		}
		path := fmt.Sprintf("/system/aaa/authentication/users/user[username=%s]/config/password-hashed", name)
		// bcrypt's error quotes the value, which may be a password put here by mistake.
		if cost, err := bcrypt.Cost([]byte(*user.PasswordHashed)); err != nil {
			f.add(path, "this is not a bcrypt hash; make one with nosctl hash-password")
		} else if cost > maxBcryptCost {
			f.add(path, "the hash has a cost of %d, and the most is %d", cost, maxBcryptCost)
		}
	}
}
