package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/tree"
)

// Path parses a path such as "/interfaces/interface[name=eth0]/state".
func Path(text string) (*gpb.Path, error) {
	// In a script this is a variable that was not set, and must not mean everything.
	if text == "" {
		return nil, errors.New(`the path is empty; the root is "/"`)
	}
	path, err := ygot.StringToStructuredPath(text)
	if err != nil {
		return nil, fmt.Errorf("the path %q: %w", text, err)
	}
	return path, nil
}

// Subscribe subscribes to paths, ONCE or as a STREAM of changes, and hands over
// each response until the subscription ends.
func (c *Client) Subscribe(ctx context.Context, mode gpb.SubscriptionList_Mode, paths []string, each func(*gpb.SubscribeResponse) error) error {
	list := &gpb.SubscriptionList{Mode: mode, Encoding: gpb.Encoding_PROTO}
	for _, text := range paths {
		path, err := Path(text)
		if err != nil {
			return err
		}
		list.Subscription = append(list.Subscription, &gpb.Subscription{Path: path, Mode: gpb.SubscriptionMode_ON_CHANGE})
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.GNMI.Subscribe(ctx)
	if err != nil {
		return err
	}
	// If the daemon has refused the stream, Recv tells why.
	if err := stream.Send(&gpb.SubscribeRequest{Request: &gpb.SubscribeRequest_Subscribe{Subscribe: list}}); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	for {
		response, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = each(response)
		}
		if err != nil {
			return err
		}
	}
}

// Read returns the configuration and state at some paths, which may have
// wildcards. A leaf that is both has the value of the state.
func (c *Client) Read(ctx context.Context, paths ...string) (*model.Device, error) {
	root := tree.New()
	err := c.Subscribe(ctx, gpb.SubscriptionList_ONCE, paths, func(response *gpb.SubscribeResponse) error {
		return apply(root, response.GetUpdate())
	})
	return root.Device(), err
}

// Scan is Read for what is too large to hold: it hands over a part at a time.
func (c *Client) Scan(ctx context.Context, each func(*model.Device) error, paths ...string) error {
	return c.Subscribe(ctx, gpb.SubscriptionList_ONCE, paths, func(response *gpb.SubscribeResponse) error {
		root := tree.New()
		if err := apply(root, response.GetUpdate()); err != nil {
			return err
		}
		return each(root.Device())
	})
}

// Watch hands over all that is at some paths, at first and after each change.
func (c *Client) Watch(ctx context.Context, each func(*model.Device) error, paths ...string) error {
	root, synced := tree.New(), false
	return c.Subscribe(ctx, gpb.SubscriptionList_STREAM, paths, func(response *gpb.SubscribeResponse) error {
		synced = synced || response.GetSyncResponse()
		if err := apply(root, response.GetUpdate()); err != nil || !synced {
			return err
		}
		return each(root.Device())
	})
}

// apply changes a tree as a notification says. It passes over the paths that only
// a newer daemon knows.
func apply(root *tree.Node, n *gpb.Notification) error {
	resolve := func(path *gpb.Path) []tree.Path {
		paths, _ := tree.Resolve(slices.Concat(n.GetPrefix().GetElem(), path.GetElem()))
		return paths
	}
	for _, gone := range n.GetDelete() {
		for _, path := range resolve(gone) {
			root.Delete(path)
		}
	}
	for _, update := range n.GetUpdate() {
		for _, path := range resolve(update.GetPath()) {
			value, err := tree.DecodeValue(path, update.GetVal(), tree.ConfigAndState)
			if err != nil {
				return err
			}
			root.Update(path, value)
		}
	}
	return nil
}
