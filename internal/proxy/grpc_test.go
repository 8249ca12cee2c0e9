package proxy_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
)

// secureListener returns a listener on loopback, settings for its TLS, and a node that intercepts it.
func secureListener(t *testing.T, options ...nodetest.Option) (net.Listener, *tls.Config, *nodetest.Node) {
	ca, err := authority.Own(t.TempDir())
	must(t, err)
	leaf, err := ca.Leaf("127.0.0.1")
	must(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	n := nodetest.Start(t, append(options, interceptingLoopback(t), func(cfg *node.Config) {
		cfg.OriginRoots = x509.NewCertPool()
		cfg.OriginRoots.AppendCertsFromPEM(ca.PEM())
	})...)
	return listener, &tls.Config{Certificates: []tls.Certificate{*leaf}}, n
}

// failing answers each check with the status that it names.
type failing struct{ *health.Server }

func (failing) Check(_ context.Context, req *healthpb.HealthCheckRequest) (*healthpb.HealthCheckResponse, error) {
	return &healthpb.HealthCheckResponse{}, status.Error(codes.Code(len(req.Service)), "café "+req.Service)
}

func TestGRPC(t *testing.T) {
	t.Parallel()
	listener, config, n := secureListener(t)
	server, service := grpc.NewServer(grpc.Creds(credentials.NewTLS(config))), failing{health.NewServer()}
	healthpb.RegisterHealthServer(server, service)
	go server.Serve(listener) //nolint:errcheck // it ends only by being stopped
	defer server.Stop()
	tunnel := connectTo(t, n, listener.Addr().String())
	conn, err := grpc.NewClient("passthrough:///"+listener.Addr().String(), grpc.WithTransportCredentials(credentials.NewTLS(n.TLS())),
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return tunnel, nil }))
	must(t, err)
	defer conn.Close()
	client := healthpb.NewHealthClient(conn)

	kept := 0
	for i := range 20 {
		want := codes.Code(i%16 + 1)
		name := strings.Repeat("a", int(want))
		_, err := client.Check(t.Context(), &healthpb.HealthCheckRequest{Service: name})
		if got := status.Convert(err); got.Code() == want && got.Message() == "café "+name {
			kept++
		} else {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	t.Log(kept, "of 20 errors keep their status")
	_, err = client.Check(t.Context(), &healthpb.HealthCheckRequest{})
	must(t, err)

	watch, err := client.Watch(t.Context(), &healthpb.HealthCheckRequest{})
	must(t, err)
	for _, want := range []healthpb.HealthCheckResponse_ServingStatus{healthpb.HealthCheckResponse_SERVING, healthpb.HealthCheckResponse_NOT_SERVING} {
		if got, err := watch.Recv(); got.GetStatus() != want {
			t.Fatal("a stream:", got, err)
		}
		service.Shutdown()
	}
}
