//go:build unix

package e2e

import (
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	. "github.com/wonlycloud/ams/internal/e2e/testkit"
)

// These types have the fields of Kubernetes that deploy/kubernetes.yaml uses. Any other is an error.

type kubeObject[Spec any] struct {
	APIVersion string `yaml:"apiVersion"`
	Kind       string
	Metadata   kubeMetadata
	Data       map[string]string
	Spec       Spec
}

type kubeMetadata struct {
	Name   string
	Labels map[string]string
}

type kubeSelector struct {
	MatchLabels map[string]string `yaml:"matchLabels"`
}

type kubeResources struct{ Requests map[string]string }

type kubeStatefulSet struct {
	Replicas            int
	ServiceName         string `yaml:"serviceName"`
	PodManagementPolicy string `yaml:"podManagementPolicy"`
	MinReadySeconds     int    `yaml:"minReadySeconds"`
	Selector            kubeSelector
	Template            kubeObject[kubePod]
	Claims              []kubeObject[struct {
		AccessModes []string `yaml:"accessModes"`
		Resources   kubeResources
	}] `yaml:"volumeClaimTemplates"`
}

type kubePod struct {
	GraceSeconds int  `yaml:"terminationGracePeriodSeconds"`
	MountsToken  bool `yaml:"automountServiceAccountToken"`
	ServiceLinks bool `yaml:"enableServiceLinks"`
	Security     struct {
		NonRoot       bool                  `yaml:"runAsNonRoot"`
		User          int                   `yaml:"runAsUser"`
		Group         int                   `yaml:"runAsGroup"`
		FSGroup       int                   `yaml:"fsGroup"`
		FSGroupPolicy string                `yaml:"fsGroupChangePolicy"`
		Seccomp       struct{ Type string } `yaml:"seccompProfile"`
	} `yaml:"securityContext"`
	Spread []struct {
		MaxSkew           int          `yaml:"maxSkew"`
		TopologyKey       string       `yaml:"topologyKey"`
		WhenUnsatisfiable string       `yaml:"whenUnsatisfiable"`
		Selector          kubeSelector `yaml:"labelSelector"`
	} `yaml:"topologySpreadConstraints"`
	Containers []kubeContainer
	Volumes    []struct {
		Name      string
		ConfigMap struct{ Name string } `yaml:"configMap"`
		Secret    struct {
			Name string `yaml:"secretName"`
			Mode uint32 `yaml:"defaultMode"`
		}
	}
}

type kubeContainer struct {
	Name, Image string
	Args        []string
	WorkingDir  string `yaml:"workingDir"`
	Ports       []struct {
		Name string
		Port int `yaml:"containerPort"`
	}
	Startup   kubeProbe `yaml:"startupProbe"`
	Readiness kubeProbe `yaml:"readinessProbe"`
	Liveness  kubeProbe `yaml:"livenessProbe"`
	Resources kubeResources
	Security  struct {
		ReadOnlyRoot bool `yaml:"readOnlyRootFilesystem"`
		Escalation   bool `yaml:"allowPrivilegeEscalation"`
		Capabilities struct{ Drop []string }
	} `yaml:"securityContext"`
	Mounts []struct {
		Name     string
		Path     string `yaml:"mountPath"`
		ReadOnly bool   `yaml:"readOnly"`
	} `yaml:"volumeMounts"`
}

type kubeProbe struct {
	Get      struct{ Path, Port, Scheme string } `yaml:"httpGet"`
	Period   int                                 `yaml:"periodSeconds"`
	Timeout  int                                 `yaml:"timeoutSeconds"`
	Failures int                                 `yaml:"failureThreshold"`
}

type kubeService struct {
	Type            string
	ClusterIP       string `yaml:"clusterIP"`
	TrafficPolicy   string `yaml:"externalTrafficPolicy"`
	PublishNotReady bool   `yaml:"publishNotReadyAddresses"`
	Selector        map[string]string
	Ports           []struct {
		Port   int
		Target string `yaml:"targetPort"`
	}
}

type kubeNetworkPolicy struct {
	Selector kubeSelector `yaml:"podSelector"`
	Ingress  []struct {
		Ports []struct{ Port int }
		From  []struct {
			Namespaces kubeSelector `yaml:"namespaceSelector"`
		}
	}
}

type kubeBudget struct {
	MaxUnavailable int `yaml:"maxUnavailable"`
	Selector       kubeSelector
}

type manifest struct {
	settings kubeObject[struct{}]
	set      kubeStatefulSet
	services map[string]kubeService
	policy   kubeNetworkPolicy
	budget   kubeBudget
}

func decodeKube[Spec any](t *testing.T, document string) (object kubeObject[Spec]) {
	decoder := yaml.NewDecoder(strings.NewReader(document))
	decoder.KnownFields(true)
	Must(t, decoder.Decode(&object))
	return object
}

func readManifest(t *testing.T) manifest {
	m := manifest{services: map[string]kubeService{}}
	for document := range strings.SplitSeq(read(t, root+"/deploy/kubernetes.yaml"), "\n---\n") {
		switch object := decodeKube[yaml.Node](t, document); object.APIVersion + " " + object.Kind {
		case "v1 ConfigMap":
			m.settings = decodeKube[struct{}](t, document)
		case "apps/v1 StatefulSet":
			m.set = decodeKube[kubeStatefulSet](t, document).Spec
		case "v1 Service":
			m.services[object.Metadata.Name] = decodeKube[kubeService](t, document).Spec
		case "networking.k8s.io/v1 NetworkPolicy":
			m.policy = decodeKube[kubeNetworkPolicy](t, document).Spec
		case "policy/v1 PodDisruptionBudget":
			m.budget = decodeKube[kubeBudget](t, document).Spec
		default:
			t.Fatalf("the test does not know %s of %s", object.Kind, object.APIVersion)
		}
	}
	return m
}

func (m manifest) pod() kubePod             { return m.set.Template.Spec }
func (m manifest) container() kubeContainer { return m.pod().Containers[0] }
