package httpapi

import (
	"net/http"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/shaper/internal/access"
)

func showToken(c *call) error {
	token := wire.Token{Name: c.token.Name, Queues: c.token.Queues, Anonymous: c.token.Anonymous()}
	for i, role := range access.RoleNames {
		if c.token.Can(1 << i) {
			token.Can = append(token.Can, role)
		}
	}
	return answer(c, http.StatusOK, token)
}
