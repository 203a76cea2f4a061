package origin

import (
	"bytes"
	"cmp"
	"context"
	"os"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"

	"github.com/iecdn/iecdn/internal/web/site"
)

// reloadEvery bounds how often a bucket's credentials are looked for anew.
const reloadEvery = time.Second

// keys finds a bucket's credentials as the AWS SDK does. That reads its files
// once, so this has it start over when the file has changed or the bucket refuses.
type keys struct {
	bucket site.Bucket

	mu                sync.Mutex
	provider          aws.CredentialsProvider
	file              []byte
	checked, reloaded time.Time
}

func (k *keys) load() error {
	options := []func(*config.LoadOptions) error{config.WithRegion(k.bucket.Region)}
	profile := k.bucket.Profile
	if k.bucket.CredentialsFile != "" {
		options = append(options, config.WithSharedCredentialsFiles([]string{string(k.bucket.CredentialsFile)}))
		profile = cmp.Or(profile, "default") // a named profile goes before the environment
	}
	file := k.readFile()
	options = append(options, config.WithSharedConfigProfile(profile))
	loaded, err := config.LoadDefaultConfig(context.Background(), options...)
	if err == nil {
		k.provider, k.file = loaded.Credentials, file
	}
	return err
}

func (k *keys) readFile() []byte {
	file, _ := os.ReadFile(string(k.bucket.CredentialsFile)) // there may be none
	return file
}

func (k *keys) current() aws.CredentialsProvider {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.bucket.CredentialsFile == "" || time.Since(k.checked) < reloadEvery {
		return k.provider
	}
	k.checked = time.Now()
	if file := k.readFile(); len(file) > 0 && !bytes.Equal(file, k.file) {
		_ = k.load() // a file that is half written is read again, and a refusal of the old key is logged
	}
	return k.provider
}

// reload reports whether it has looked for the credentials anew.
func (k *keys) reload() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if time.Since(k.reloaded) < reloadEvery {
		return false
	}
	k.reloaded = time.Now()
	return k.load() == nil
}
