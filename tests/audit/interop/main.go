// Checks gdpruler's checkpoints, proofs and segment files with Go's own note and tlog packages.
// Reads one JSON request on standard input, and exits 1 at the first thing that does not verify.
package main

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

type request struct {
	Key      string
	Segments []string
	Proofs   []struct {
		Old, New string
		Hashes   tlog.TreeProof
	}
}

type hashes []tlog.Hash

func (stored hashes) ReadHashes(indexes []int64) ([]tlog.Hash, error) {
	found := make([]tlog.Hash, len(indexes))
	for i, index := range indexes {
		if index >= int64(len(stored)) {
			return nil, fmt.Errorf("the segments end before the checkpoint")
		}
		found[i] = stored[index]
	}
	return found, nil
}

func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// Every whole frame of a segment is a leaf: a 4-byte length, 5 more bytes, the body and a CRC.
func readTree(paths []string) (stored hashes, leaves int64) {
	for _, path := range paths {
		for data := must(os.ReadFile(path)); len(data) > 0; leaves++ {
			end := 13 + binary.BigEndian.Uint32(data)
			stored = append(stored, must(tlog.StoredHashes(leaves, data[:end], stored))...)
			data = data[end:]
		}
	}
	return stored, leaves
}

func openCheckpoint(signed string, verifiers note.Verifiers) tlog.Tree {
	lines := strings.Split(must(note.Open([]byte(signed), verifiers)).Text, "\n")
	return tlog.Tree{N: must(strconv.ParseInt(lines[1], 10, 64)), Hash: must(tlog.ParseHash(lines[2]))}
}

func main() {
	var asked request
	check(json.NewDecoder(os.Stdin).Decode(&asked))
	verifiers := note.VerifierList(must(note.NewVerifier(asked.Key)))
	stored, leaves := readTree(asked.Segments)
	for _, proof := range asked.Proofs {
		before, after := openCheckpoint(proof.Old, verifiers), openCheckpoint(proof.New, verifiers)
		check(tlog.CheckTree(proof.Hashes, after.N, after.Hash, before.N, before.Hash))
		if must(tlog.TreeHash(after.N, stored)) != after.Hash {
			check(fmt.Errorf("the segments do not have the checkpoint's root"))
		}
	}
	fmt.Printf("%d leaves, %d proofs\n", leaves, len(asked.Proofs))
}
