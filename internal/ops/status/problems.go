package status

import (
	"fmt"
	"slices"
)

// problems says what is wrong, in whole sentences.
func (h *Heard) problems(nodes []Node) []string {
	problems := []string{}
	var gateways []*Report
	for _, n := range nodes {
		who := fmt.Sprintf("The %s %s", n.Role, n.Name)
		report := h.Reports[n.Name]
		switch {
		case n.State == Down:
			problems = append(problems, fmt.Sprintf("%s has stopped, or is cut off from %s.", who, h.Self))
			continue
		case report == nil:
			problems = append(
				problems,
				who+" sends no report, so its figures are missing. It may run an older release.",
			)
			continue
		case report.isGateway() && len(report.Keys) > 0:
			gateways = append(gateways, report)
		}
		for _, problem := range n.Problems {
			problems = append(problems, who+" "+problem+".")
		}
	}
	return append(problems, differences(gateways)...)
}

// differences names each gateway with the first before it that it disagrees with.
func differences(gateways []*Report) (problems []string) {
	for i, b := range gateways {
		if at := slices.IndexFunc(gateways[:i], b.lacksKeyOf); at >= 0 {
			problems = append(problems, fmt.Sprintf(
				"The content keys of %s and %s differ, so one can't read what the other seals.",
				gateways[at].Name,
				b.Name,
			))
		}
		if at := slices.IndexFunc(gateways[:i], b.hasOtherSitesThan); at >= 0 {
			problems = append(problems, fmt.Sprintf("The sites of %s and %s differ.", gateways[at].Name, b.Name))
		}
	}
	return problems
}

func (r *Report) lacksKeyOf(other *Report) bool {
	return !slices.Contains(r.Keys, other.Keys[0]) || !slices.Contains(other.Keys, r.Keys[0])
}

// hasOtherSitesThan compares within a role, since an ingress needs no origins.
func (r *Report) hasOtherSitesThan(other *Report) bool {
	return r.Role == other.Role && r.Keys[0] == other.Keys[0] && r.Sites != other.Sites
}
