//go:build !unix

package authority

func giveToFolderOwner(string) error { return nil }
