package uowvet

import "testing"

func TestConfigInAnotherPackageSwitchesRetriesOff(t *testing.T) {
	t.Chdir("testdata/noretry")
	compare(t, reportsOf(t, "./..."), "want")
}
