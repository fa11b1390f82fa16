package algorithms_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/memstore"
)

func ExampleLimit_Take() {
	limit, err := algorithms.NewLimit(algorithms.Config{
		Algorithm: algorithms.LeakyBucket, Rate: algorithms.Rate{N: 1, Period: time.Second}, Burst: 3,
	})
	if err != nil {
		log.Fatal(err)
	}
	var state algorithms.State
	now := time.Now()
	for range 4 {
		result, err := limit.Take(&state, now, 1)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(result.Allowed, result.Delay, result.RetryAfter)
	}
	// Output:
	// true 0s 0s
	// true 1s 0s
	// true 2s 0s
	// false 0s 1s
}

// A call that one limit denies spends nothing of the other.
func ExampleStore() {
	perUser, err := algorithms.NewLimit(algorithms.Config{Rate: algorithms.Rate{N: 2, Period: time.Hour}})
	if err != nil {
		log.Fatal(err)
	}
	overall, err := algorithms.NewLimit(algorithms.Config{Rate: algorithms.Rate{N: 10, Period: time.Hour}})
	if err != nil {
		log.Fatal(err)
	}
	store := memstore.New(memstore.Options{}) // or redisstore.Open
	defer store.Close()
	for _, user := range []string{"ana", "ana", "ana", "bo"} {
		checks := []algorithms.Check{
			{Name: "user", Limit: perUser, Key: user, Cost: 1},
			{Name: "overall", Limit: overall, Cost: 1},
		}
		allowed, err := store.Check(context.Background(), checks)
		if err != nil {
			log.Print(err)
			return
		}
		fmt.Println(user, allowed, checks[1].Result.Remaining)
	}
	// Output:
	// ana true 9
	// ana true 8
	// ana false 8
	// bo true 7
}
