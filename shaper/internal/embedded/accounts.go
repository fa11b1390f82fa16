package embedded

import (
	"cmp"
	"crypto/subtle"
	"maps"
	"sync"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/shaper/internal/access"
)

// An Account is a subject space of its own. Nothing crosses from one to another.
//
// Subject permissions alone would not do. They say nothing of a reply subject,
// of where a consumer delivers or of what a stream mirrors, and stock clients
// all listen under _INBOX.
type Account string

const (
	// Private holds the queues' streams. Only this process can connect to it.
	Private Account = server.DEFAULT_GLOBAL_ACCOUNT
	// Shared holds users' own streams. It has the clients with the role streams,
	// and every client while there are no tokens.
	Shared Account = "shared"
)

// AccountOf returns the account of a token's clients: [Shared], or one that
// they have to themselves, without JetStream.
func AccountOf(t *access.Token) Account {
	if t.Can(access.Streams) {
		return Shared
	}
	return Account("token-" + t.ID())
}

// Into returns the option that connects to an account from within the process.
func (s *Server) Into(account Account) nats.Option {
	return func(o *nats.Options) error {
		o.InProcessServer, o.User, o.Password = s, string(account), s.password
		return nil
	}
}

// Evict disconnects the clients whose token is no longer in force as it was.
// One whose secret is still good comes back with its new permissions.
func (s *Server) Evict() { s.current.Load().porter.evict() }

// A porter admits the clients of one run of nats-server.
type porter struct {
	*Server
	srv   *server.Server
	ready chan struct{} // closed once the accounts are set up, or never will be

	mu      sync.Mutex
	open    bool
	clients map[uint64]*access.Token // by id, some of them gone
	pruneAt int
}

// setUp follows the server's start, since nats-server gives the default account
// JetStream only if it starts with no other.
func (p *porter) setUp() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	shared, err := p.srv.RegisterAccount(string(Shared))
	if err == nil {
		err = shared.EnableJetStream(nil, nil)
	}
	p.open = err == nil
	return err
}

// Check implements server.Authentication.
func (p *porter) Check(c server.ClientAuthentication) bool {
	<-p.ready
	p.mu.Lock()
	defer p.mu.Unlock()
	user := p.identify(c)
	if user == nil {
		// The server logs these, and a secret may have been put in any of them.
		opts := c.GetOpts()
		opts.Username, opts.Nkey, opts.JWT = "", "", ""
		return false
	}
	c.RegisterUser(user)
	return true
}

// identify returns nil for a stranger.
func (p *porter) identify(c server.ClientAuthentication) *server.User {
	opts, from := c.GetOpts(), c.RemoteAddress()
	if !p.open || from == nil {
		return nil
	}
	if from.Network() == "pipe" && subtle.ConstantTimeCompare([]byte(opts.Password), []byte(p.password)) == 1 {
		return &server.User{Username: "sluice", Account: p.account(Account(opts.Username))}
	}
	token := p.opts.Gate.Find(cmp.Or(opts.Token, opts.Password))
	if token == nil {
		return nil
	}
	if len(p.clients) >= p.pruneAt {
		maps.DeleteFunc(p.clients, func(id uint64, _ *access.Token) bool { return p.srv.GetClient(id) == nil })
		p.pruneAt = 2*len(p.clients) + 64
	}
	p.clients[c.GetID()] = token
	return &server.User{Username: token.Name, Account: p.account(AccountOf(token)), Permissions: permissions(token, p.opts.Namespace)}
}

func (p *porter) account(name Account) *server.Account {
	account, _ := p.srv.LookupOrRegisterAccount(string(name))
	return account
}

func (p *porter) evict() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, token := range p.clients {
		if !p.opts.Gate.Holds(token) {
			_ = p.srv.DisconnectClientByID(id) // fails if it has left already
			delete(p.clients, id)
		}
	}
}

func permissions(t *access.Token, namespace string) *server.Permissions {
	own := namespace + ".>"
	if t.Anonymous() {
		// Another Sluice pointed at this server would take a share of the requests
		// for queues of its own, and so double their pace.
		return &server.Permissions{
			Publish:   &server.SubjectPermission{Deny: []string{wire.Subject(namespace, "log", ">")}},
			Subscribe: &server.SubjectPermission{Deny: []string{own + " " + wire.QueueGroup}},
		}
	}
	p := &server.Permissions{Subscribe: &server.SubjectPermission{Deny: []string{own}}}
	if t.Can(access.Streams) {
		p.Publish = &server.SubjectPermission{Deny: []string{own, "$SYS.>"}}
		return p
	}
	p.Publish = &server.SubjectPermission{Allow: []string{}} // nil would allow everything
	if t.Can(access.Check) {
		p.Publish.Allow = append(p.Publish.Allow, wire.CheckSubject(namespace))
	}
	queues := t.Queues
	if !t.Scoped() {
		queues = []string{">"}
	}
	for _, name := range queues {
		for _, verb := range []string{wire.VerbSubmit, wire.VerbBatch, wire.VerbPull, wire.VerbSettle} {
			if t.CanSend(verb, name) {
				p.Publish.Allow = append(p.Publish.Allow, wire.Subject(namespace, verb, name))
			}
		}
	}
	return p
}
