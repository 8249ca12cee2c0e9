package cluster

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// adminTimeout is generous, since a large join starves the machine.
	adminTimeout = 30 * time.Second
	// maxAnswer bounds what is read from an admin route.
	maxAnswer = 16 << 20
	// maxAsking is how many nodes are asked at once.
	maxAsking = 8
)

// Status is the part of /api/v1/status that tells whether a cluster has formed.
type Status struct {
	Peers       int     `json:"peers"`
	ClusterSize float64 `json:"cluster_size"`
}

// Status asks the node what it knows of the cluster.
func (n *Node) Status(ctx context.Context) (Status, error) {
	body, err := n.get(ctx, "/api/v1/status")
	if err != nil {
		return Status{}, err
	}
	var status Status
	if err := json.Unmarshal(body, &status); err != nil {
		return Status{}, fmt.Errorf("%v: read its status: %w", n, err)
	}
	return status, nil
}

// Scrape returns the node's metrics.
func (n *Node) Scrape(ctx context.Context) (Metrics, error) {
	body, err := n.get(ctx, "/metrics")
	if err != nil {
		return nil, err
	}
	metrics, err := parseMetrics(bytes.NewReader(body))
	if err != nil {
		return nil, fmt.Errorf("%v: read its metrics: %w", n, err)
	}
	return metrics, nil
}

// Scrape returns the metrics of the live nodes, added up.
func (c *Cluster) Scrape(ctx context.Context) (Metrics, error) {
	each, err := gather(ctx, c.Live(), (*Node).Scrape)
	if err != nil {
		return nil, err
	}
	total := Metrics{}
	for _, metrics := range each {
		total.add(metrics)
	}
	return total, nil
}

func (n *Node) get(ctx context.Context, path string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+n.Admin+path, nil)
	if err != nil {
		return nil, err
	}
	response, err := n.admin.Do(request)
	if err != nil {
		return nil, fmt.Errorf("%v: %w", n, err)
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer))
	if err != nil {
		return nil, fmt.Errorf("%v: read %s: %w", n, path, err)
	}
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%v: %s answered %s", n, path, response.Status)
	}
	return body, nil
}

// gather asks each of the nodes, and returns their answers in the same order.
func gather[T any](ctx context.Context, nodes []*Node, ask func(*Node, context.Context) (T, error)) ([]T, error) {
	answers := make([]T, len(nodes))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxAsking)
	for i, n := range nodes {
		group.Go(func() (err error) {
			answers[i], err = ask(n, ctx)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return answers, nil
}
