package httpapi

import (
	"net/http"
	"strings"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/access"
)

// A need is what a route asks of its caller. The zero value refuses everyone.
//
// A scoped token is admitted to the routes of its queues, and to no route that
// is not of one queue, unless that is marked anyScope.
type need struct {
	roles    access.Roles // one of them
	anyScope bool         // the handler shows nothing of queues beyond call.token's
	public   bool
}

var (
	public    = need{public: true} // for what holds no data and changes nothing
	toSubmit  = need{roles: access.Submit}
	toFollow  = need{roles: access.Submit | access.Read} // a job, by the id that its sender was given
	toConsume = need{roles: access.Consume}
	toRead    = need{roles: access.Read}
	toList    = need{roles: access.Read, anyScope: true}
	toAdmin   = need{roles: access.Admin}
	toCheck   = need{roles: access.Check, anyScope: true}
	toBeTold  = need{roles: access.Any, anyScope: true} // that there is no such route
)

// admit returns the caller's token, which is nil on a public route. It comes
// before all else, so that a refusal does not tell which queues exist.
func (n need) admit(gate *access.Gate, w http.ResponseWriter, r *http.Request) (*access.Token, error) {
	if n.public {
		return nil, nil
	}
	secret := secretOf(r)
	token, name := gate.Find(secret), r.PathValue("queue")
	var refusal *queue.Error
	switch {
	case token == nil && secret == "":
		w.Header().Set("WWW-Authenticate", `Bearer realm="sluice"`)
		return nil, queue.ErrUnauthorized.Withf("this route needs a token: send it as Authorization: Bearer TOKEN")
	case token == nil:
		w.Header().Set("WWW-Authenticate", `Bearer realm="sluice", error="invalid_token"`)
		return nil, queue.ErrUnauthorized.Withf("the token is not one of this Sluice's")
	case !token.Can(n.roles):
		refusal = queue.ErrForbidden.Withf("the token %s lacks the role that this route needs: %s", token.Name, n.roles)
	case token.Anonymous():
		return token, gate.RefusePages(r)
	case name != "" && !token.Covers(name):
		refusal = queue.ErrForbidden.Withf("the token %s is not for the queue %.70q", token.Name, name)
	case name == "" && token.Scoped() && !n.anyScope:
		refusal = queue.ErrForbidden.Withf("the token %s is for some queues only, and this route concerns them all", token.Name)
	default:
		return token, nil
	}
	w.Header().Set("WWW-Authenticate", `Bearer realm="sluice", error="insufficient_scope"`)
	return nil, refusal
}

func secretOf(r *http.Request) string {
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(secret)
}
