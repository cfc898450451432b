// Package layers checks which of the module's packages may import which.
package layers
