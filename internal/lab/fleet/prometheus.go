package fleet

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/api"
	v1 "github.com/prometheus/client_golang/api/prometheus/v1"
	"github.com/prometheus/common/model"
)

const (
	queryTimeout = time.Minute
	// scrapeEvery is the scrape interval of deploy/prometheus/prometheus.yml.
	scrapeEvery = 10 * time.Second
)

// Prometheus is a project's.
type Prometheus struct {
	URL string
	api v1.API
}

// Prometheus finds the running one.
func (p *Project) Prometheus(ctx context.Context) (*Prometheus, error) {
	container, err := p.only(ctx, "prometheus")
	if err != nil {
		return nil, err
	}
	url := "http://" + container.Published["9090/tcp"]
	// A transport of its own, as HTTP_PROXY may well name this very cluster.
	client, err := api.NewClient(api.Config{Address: url, Client: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: queryTimeout}})
	return &Prometheus{URL: url, api: v1.NewAPI(client)}, err
}

// Values returns a query's present results.
func (p *Prometheus) Values(ctx context.Context, query string) (model.Vector, error) {
	result, _, _, err := p.api.Query(ctx, query, time.Time{})
	if err != nil {
		return nil, fmt.Errorf("ask Prometheus for %s: %w", query, err)
	}
	vector, _ := result.(model.Vector)
	return vector, nil
}

// Value returns a query's one result.
func (p *Prometheus) Value(ctx context.Context, query string) (float64, error) {
	values, err := p.Values(ctx, query)
	if err != nil {
		return 0, err
	} else if len(values) != 1 {
		return 0, fmt.Errorf("the query %s has %d results, not one", query, len(values))
	}
	return float64(values[0].Value), nil
}

// read fills each number with its query's result.
func (p *Prometheus) read(ctx context.Context, into map[*float64]string) (err error) {
	for number, query := range into {
		if *number, err = p.Value(ctx, query); err != nil {
			return err
		}
	}
	return nil
}

// history returns a query's one result at each scrape of a span.
func (p *Prometheus) history(ctx context.Context, query string, from, to time.Time) ([]model.SamplePair, error) {
	const maxPoints = 60
	result, _, _, err := p.api.QueryRange(ctx, query, v1.Range{Start: from, End: to, Step: max(scrapeEvery, to.Sub(from)/maxPoints).Round(time.Second)})
	if err != nil {
		return nil, fmt.Errorf("ask Prometheus for %s: %w", query, err)
	}
	if matrix, _ := result.(model.Matrix); len(matrix) == 1 {
		return matrix[0].Values, nil
	}
	return nil, fmt.Errorf("the query %s has no history", query)
}

// awaitCount waits until a query has so many results.
func (p *Project) awaitCount(ctx context.Context, prom *Prometheus, what, query string, total int, timeout time.Duration) error {
	return p.await(ctx, what, total, timeout, func() (int, error) {
		count, err := prom.Value(ctx, "count("+query+") or vector(0)")
		return int(count), err
	})
}

// awaitScrapes returns once Prometheus knows all that the nodes have counted until now.
func (p *Project) awaitScrapes(ctx context.Context, prom *Prometheus, nodes int) error {
	now, err := prom.Value(ctx, "vector(time())")
	if err != nil {
		return err
	}
	return p.awaitCount(ctx, prom, "scraping", fmt.Sprintf("timestamp(pcache_ready) > %f", now), nodes, 2*time.Minute)
}
