package client

import (
	"context"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
)

// Update returns an update or a replacement, for a Set, whose value is JSON.
func Update(path string, json []byte) (*gpb.Update, error) {
	parsed, err := Path(path)
	return &gpb.Update{Path: parsed, Val: &gpb.TypedValue{Value: &gpb.TypedValue_JsonIetfVal{JsonIetfVal: json}}}, err
}

// Replace replaces the configuration at a path with some JSON, such as
// config.Marshal returns.
func (c *Client) Replace(ctx context.Context, path string, json []byte) error {
	update, err := Update(path, json)
	if err == nil {
		_, err = c.GNMI.Set(ctx, &gpb.SetRequest{Replace: []*gpb.Update{update}})
	}
	return err
}

// Merge merges some JSON into the configuration at a path.
func (c *Client) Merge(ctx context.Context, path string, json []byte) error {
	update, err := Update(path, json)
	if err == nil {
		_, err = c.GNMI.Set(ctx, &gpb.SetRequest{Update: []*gpb.Update{update}})
	}
	return err
}

// Delete deletes the configuration at a path.
func (c *Client) Delete(ctx context.Context, path string) error {
	parsed, err := Path(path)
	if err == nil {
		_, err = c.GNMI.Set(ctx, &gpb.SetRequest{Delete: []*gpb.Path{parsed}})
	}
	return err
}
