// Package bank holds only tests. Several processes move money while a nemesis breaks their
// connections and their server. Then each answer that they got is held against a ledger.
//
// PGUOW_SOAK=1 makes the run long, and PGUOW_SEED picks the transfers and the faults.
// The tests start servers of their own, and so ignore TEST_DATABASE_URL.
package bank
