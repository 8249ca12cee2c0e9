package main

import (
	"encoding/json"
	"io"

	"github.com/pcache/pcache/cmd/pcached/internal/clientenv"
	"github.com/pcache/pcache/internal/authority"
)

type envCommand struct {
	nodeChoice
	Format clientenv.Format `default:"sh" enum:"sh,fish,powershell,docker,maven,apt,dockerd,curl,pem" help:"Print the variables for sh, fish, powershell or docker (an env file), a snippet for maven, apt, dockerd or curl, or the roots as pem."`
	JSON   bool             `help:"Print the variables and the snippets as JSON."`
}

// envReport is the output of `env --json`.
type envReport struct {
	Proxy       string                      `json:"proxy"`
	Fingerprint authority.Fingerprint       `json:"ca_fingerprint,omitempty"`
	Roots       string                      `json:"roots,omitempty"`
	Folder      string                      `json:"folder,omitempty"`
	Variables   map[string]string           `json:"variables"`
	Snippets    map[clientenv.Format]string `json:"snippets"`
}

// Run prints nothing unless all went well, as a shell would evaluate half an answer.
func (c envCommand) Run(s *settings, out io.Writer) error {
	container := c.Format == clientenv.Docker
	setup, ca, err := c.prepare(s, container)
	if err != nil {
		return err
	}
	if container && setup.Mount != "" {
		note("the container needs --volume %q", setup.Mount+":"+clientenv.ContainerFolder+":ro")
	}
	if container && isLoopback(setup.Proxy.Hostname()) {
		note("the container reaches %s only with --network host; otherwise give --proxy-address", setup.Proxy.Host)
	}
	if c.JSON {
		return printEnvReport(out, setup, ca)
	}
	text, err := setup.Text(c.Format)
	if err != nil {
		return err
	}
	_, err = io.WriteString(out, text)
	return err
}

func printEnvReport(out io.Writer, setup *clientenv.Setup, ca authority.Chain) error {
	report := envReport{
		Proxy: setup.Proxy.String(), Roots: setup.Roots, Folder: setup.Mount,
		Variables: map[string]string{}, Snippets: map[clientenv.Format]string{},
	}
	if ca != nil {
		report.Fingerprint = ca.Fingerprint()
	}
	for _, v := range setup.Variables {
		report.Variables[v.Name] = v.Value
	}
	for _, format := range []clientenv.Format{clientenv.Maven, clientenv.Apt, clientenv.Dockerd, clientenv.Curl} {
		text, err := setup.Text(format)
		if err != nil {
			return err
		}
		report.Snippets[format] = text
	}
	return json.NewEncoder(out).Encode(report)
}
