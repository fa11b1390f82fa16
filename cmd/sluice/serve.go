package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"reflect"
	"strings"
	"syscall"

	"github.com/caarlos0/env/v11"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sluice/sluice/shaper"
)

// settingHelp describes each variable of [shaper.Settings]. A word in backquotes names the flag's
// value, and a flag with none is a switch.
var settingHelp = map[string]string{
	"SLUICE_CONFIG":    "the configuration `FILE`, in YAML or JSON",
	"SLUICE_HTTP_ADDR": "the `ADDRESS` of the API, metrics and health checks",
	"SLUICE_NAMESPACE": "the `PREFIX` of subjects, streams and Redis keys",
	"SLUICE_NATS_URL":  "the `URL` of an external NATS; without it, one runs in the process",
	"SLUICE_REPLICAS":  "the `NUMBER` of replicas of each stream; by default 3 on a NATS cluster, else 1",
	"SLUICE_REDIS_URL": "the `URL` of a Redis in which nodes share their limits; without it, each counts in memory",
	"SLUICE_NATS_ADDR": "the `ADDRESS` of the embedded NATS server, or off",
	"SLUICE_DATA_DIR":  "the `DIRECTORY` of the embedded NATS server's store",
	"SLUICE_FSYNC":     "`WHEN` the embedded server syncs: always survives power loss, a duration such as 1s a killed process",

	"SLUICE_RELOAD":     "`WHEN` the configuration is read again: change for each change of the file and SIGHUP, signal for SIGHUP alone",
	"SLUICE_LOG_LEVEL":  "the least `LEVEL` that is logged: debug, info, warn or error",
	"SLUICE_LOG_FORMAT": "the log's `FORMAT`: text or json",

	"SLUICE_TLS_CERT":        "a PEM `FILE` with the certificate chain of the API and the embedded NATS server; turns TLS on",
	"SLUICE_TLS_KEY":         "a PEM `FILE` with that certificate's key",
	"SLUICE_ALLOW_ANONYMOUS": "listen beyond loopback although the configuration has no tokens",
	"SLUICE_ALLOWED_HOSTS":   "the `NAMES`, beside localhost, to which the API answers while there are no tokens; * for any",

	"SLUICE_GATEWAY_ADDR":     "the `ADDRESS` of the gateway, which is opened if there are routes",
	"SLUICE_GATEWAY_TLS_CERT": "a PEM `FILE` with the gateway's certificate chain; turns TLS on",
	"SLUICE_GATEWAY_TLS_KEY":  "a PEM `FILE` with that certificate's key",

	"SLUICE_CACHE_SIZE":      "the `SIZE` of the stored jobs that all queues together keep in memory",
	"SLUICE_MAX_COUNTERS":    "the most counters of limits, a `NUMBER`, that are kept in memory",
	"SLUICE_MAX_CONNECTIONS": "the most connections, a `NUMBER`, that clients may have open; 25,000 by default, or what the limit on open files leaves",

	"SLUICE_NATS_DOMAIN":     "the JetStream `DOMAIN` of the external NATS; by default that of the server that is reached",
	"SLUICE_NODE_NAME":       "this node's `NAME` in a cluster; by default the host's name and the API's port",
	"SLUICE_NATS_CREDS_FILE": "a credentials `FILE` for the external NATS",
	"SLUICE_NATS_NKEY_FILE":  "a `FILE` with an nkey seed for the external NATS",
	"SLUICE_NATS_CA_FILE":    "a PEM `FILE` of the authorities that vouch for the external NATS; turns TLS on",
	"SLUICE_NATS_CERT_FILE":  "a PEM `FILE` with this node's certificate for the external NATS",
	"SLUICE_NATS_KEY_FILE":   "a PEM `FILE` with that certificate's key",
}

func newServe() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the server",
		Long:  "Run the server until SIGTERM or Ctrl-C. It reloads its configuration when the file changes, and on SIGHUP.\n\nEach flag is also an environment variable, and wins over it.",
		Example: "  sluice serve --config sluice.yaml\n" +
			"  SLUICE_NATS_URL=nats://127.0.0.1:4222 sluice serve",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			settings, err := readSettings(cmd.Flags())
			if err != nil {
				return err
			}
			logger, err := settings.Logger(cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			captureLogs(logger)
			boundGarbage()
			hangups := make(chan os.Signal, 1)
			signal.Notify(hangups, syscall.SIGHUP)
			settings.Reloads = hangups
			return shaper.Serve(cmd.Context(), settings, logger)
		},
	}
	addSettings(cmd.Flags())
	return cmd
}

func addSettings(flags *pflag.FlagSet) {
	flags.SortFlags = false
	for _, v := range variables() {
		if usage := settingHelp[v.Key] + " [" + v.Key + "]"; strings.Contains(usage, "`") {
			flags.String(flagOf(v.Key), v.DefaultValue, usage)
		} else {
			flags.Bool(flagOf(v.Key), false, usage)
		}
	}
}

func variables() []env.FieldParams {
	params, _ := env.GetFieldParams(new(shaper.Settings)) // fails only for what is not a struct
	return params
}

func flagOf(variable string) string {
	return strings.ReplaceAll(strings.ToLower(strings.TrimPrefix(variable, "SLUICE_")), "_", "-")
}

func readSettings(flags *pflag.FlagSet) (shaper.Settings, error) {
	values := make(map[string]string)
	for _, v := range variables() {
		value := os.Getenv(v.Key)
		if flag := flags.Lookup(flagOf(v.Key)); flag.Changed {
			value = flag.Value.String()
		}
		values[v.Key] = strings.TrimSpace(value) // an env file saved on Windows leaves a carriage return
	}
	settings, err := env.ParseAsWithOptions[shaper.Settings](env.Options{Environment: values})
	if fault, ok := errors.AsType[env.ParseError](err); ok {
		field, _ := reflect.TypeFor[shaper.Settings]().FieldByName(fault.Name)
		name, want := field.Tag.Get("env"), "a whole number"
		if fault.Type.Kind() == reflect.Bool {
			want = "true or false"
		}
		return settings, fmt.Errorf("%s: must be %s, not %.40q", name, want, values[name])
	}
	return settings, err
}
