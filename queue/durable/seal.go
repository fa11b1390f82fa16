package durable

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"encoding/hex"
)

// What a token stands for. Users keep ids and leases, so these never change.
const (
	kindID    = 1
	kindLease = 2
)

// A seal turns a job's sequence into its id, and that with a lease number into
// a lease. Each is one AES block under the queue's secret, so none can be
// guessed and none needs an index.
type seal struct {
	block cipher.Block
}

func newSeal(secret [16]byte) seal {
	block, _ := aes.NewCipher(secret[:]) // fails only for a key of another length
	return seal{block: block}
}

func (s seal) token(kind uint32, seq uint64, lease uint32) string {
	var b [aes.BlockSize]byte
	binary.BigEndian.PutUint64(b[:], seq)
	binary.BigEndian.PutUint32(b[8:], lease)
	binary.BigEndian.PutUint32(b[12:], kind)
	s.block.Encrypt(b[:], b[:])
	return hex.EncodeToString(b[:])
}

// open returns the sequence 0, which no job has, for a token of another kind or queue.
func (s seal) open(kind uint32, token string) (seq uint64, lease uint32) {
	if len(token) != 2*aes.BlockSize {
		return 0, 0
	}
	b, err := hex.DecodeString(token)
	if err != nil {
		return 0, 0
	}
	if s.block.Decrypt(b, b); binary.BigEndian.Uint32(b[12:]) != kind {
		return 0, 0
	}
	return binary.BigEndian.Uint64(b), binary.BigEndian.Uint32(b[8:])
}

func (s seal) id(seq uint64) string { return s.token(kindID, seq, 0) }

func (s seal) seqOf(id string) uint64 {
	seq, _ := s.open(kindID, id)
	return seq
}
